"""The one reader of the tables of quasars, damped lines, outflows and galaxies."""

import argparse
import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mfinv
from mfinv.cli._reading import split_columns
from mfinv.errors import InputError, MfinvWarning
from mfinv.io import points_of, read_catalogue, write_catalogue

LINES = {"ID": [1, 1], "Z_DLA": [2.3, 2.45], "NHI": [20.6, 20.4]}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        "RA,Dec,zabs,logN\n{ra},{dec},2.3,20.6\n{ra},{dec},2.45,20.4\n",
        "_RA,_DE,zabs,logNHI\n{ra},{dec},2.3,20.6\n{ra},{dec},2.45,20.4\n",
        'RA,Dec,zabs,NHI\n{ra},{dec},"2.3,2.45","20.6,20.4"\n1,2,2.5,21\n',
        "TARGETID,Z_DLA,NHI,comment\n1,2.3,20.6,strong line\n1,2.45,20.4,\n",
        'TARGETID,Z_DLA,NHI,comment\n1.0,2.3,20.6,"two\nlines"\n1.0,2.45,20.4,"a, b"\n',
        "TARGETID;Z_DLA;log N(HI)\n1;2,3;20,6\n1;2,45;20,4\n",
    ],
)
def test_damped_lines_are_read_by_their_usual_names(mock, desi, saved, text):
    path = saved(text.format(ra=mock.ra[0], dec=mock.dec[0]))
    found, expected = (mfinv.read(desi[0], quasars=desi[1], dlas=each) for each in (path, LINES))
    assert found.values == pytest.approx(expected.values)


def test_an_absorber_that_is_half_listed_is_a_warning(desi, saved):
    path = saved("ID,Z_DLA,NHI\n1,2.3,20.6\n2,2.3,\n")
    with pytest.warns(MfinvWarning, match="one of Z_DLA and NHI is missing in 1 row, from line 3"):
        mfinv.read(desi[0], quasars=desi[1], dlas=path)


@pytest.mark.parametrize(
    "text",
    [
        'name,from,to,frame\nsky line,"4,000.5","4,010.5",OBS\nTotal,4000.5,4010.5,\n',
        "Mask 2\nOBS;4 000,5;4 010,5;strong\n",
        "sky 4000,5 4010,5\n",
        "sky, 4000.5, 4010.5, OBS # a comment\n",
    ],
)
def test_a_sky_mask_is_read_however_it_was_saved(desi, saved, text):
    found = mfinv.read(desi[0], quasars=desi[1], sky_mask=saved(text))
    expected = mfinv.read(desi[0], quasars=desi[1], mask=[(4000.5, 4010.5)])
    assert found.values == pytest.approx(expected.values)


def test_the_table_that_has_the_columns_is_chosen(mock, desi, tmp_path):
    quasars = {"TARGETID": [1, 2], "Z": mock.redshift[:2]}
    galaxies = {"RA": [150.0], "DEC": [2.0], "ZSPEC": [2.4]}
    tables = [fits.BinTableHDU(Table(each)) for each in ({"A": [1]}, quasars, LINES, galaxies)]
    path = tmp_path / "truth.fits"
    fits.HDUList([fits.PrimaryHDU(np.ones(5)), *tables]).writeto(path)
    found = mfinv.read(desi[0], quasars=path, dlas=path)
    assert found.values == pytest.approx(mfinv.read(desi[0], quasars=quasars, dlas=LINES).values)
    assert read_catalogue(path).colnames == list(galaxies)


def test_one_option_maps_the_columns_of_every_table(mock, desi, saved):
    z = mock.redshift[0]
    tables = {
        "quasars": saved(f"note,who,zem_Adopt\nfair one,1,{z}\n", "q.csv"),
        "dlas": saved("who;where;much\n1;2,3;20,6\n1;2,45;20,4\n", "d.csv"),
        "bals": {"who": [1], "slow": [9000], "fast": [9900]},
    }
    with pytest.raises(InputError, match=r"REDSHIFT among note, who, zem_Adopt, and no.*'columns'"):
        mfinv.read(desi[0], quasars=tables["quasars"])
    with pytest.raises(InputError, match=r"Z_DLA among who, where, much, and no column NHI"):
        mfinv.read(desi[0], dlas=tables["dlas"])
    columns = "who=TARGETID,zem_Adopt=redshift,where=z_dla,much=NHI,slow=vmin,fast=vmax"
    bals = {"ID": [1], "VMIN": [9000], "VMAX": [9900]}
    expected = mfinv.read(desi[0], quasars={"ID": [1], "Z": [z]}, dlas=LINES, bals=bals)
    assert mfinv.read(desi[0], **tables, columns=columns).values == pytest.approx(expected.values)
    bare = saved(f"1 {z}\n2 0.1\n")
    assert mfinv.read(desi[0], quasars=bare, columns="targetid,redshift").n_sightlines == 1
    with pytest.warns(MfinvWarning, match="has typo=redshift, which no table fits"):
        mfinv.read(desi[0], quasars=desi[1], columns="typo=redshift")


@pytest.mark.parametrize(("depth", "left"), [("redshift", []), ("zz", ["zz=redshift"])])
def test_a_map_shares_the_option_between_its_survey_and_its_galaxies(saved, depth, left):
    pixels = saved(f"ra,dec,{depth},delta,noisy\n150,2,2.3,0.1,0.2\n", "pixels.csv")
    given = {"files": [pixels], "galaxies": saved("east,dec,zz\n150.01,2.01,2.31\n")}
    given |= dict.fromkeys(("quasars", "dlas", "bals", "decimal"))
    arguments = argparse.Namespace(**given, columns="noisy=sigma,east=ra,zz=redshift")
    galaxies, reading = split_columns(arguments)
    assert reading.columns == ["noisy=sigma", *left]
    frame = mfinv.read(pixels, columns=reading.columns).frame
    assert frame.to_sky(points_of(galaxies, frame))[0] == pytest.approx([150.01, 2.01, 2.31])


def test_a_missing_position_comes_from_the_next_columns(mock, desi, says):
    quasars = {"RA": [0, -9999, *mock.ra[2:]], "DEC": [0, -9999, *mock.dec[2:]], "Z": mock.redshift}
    # An ID that recurs far away is another source's.
    quasars |= {"PLUG_RA": mock.ra, "PLUG_DEC": mock.dec, "ID": [7, 7, 7, 7]}
    survey = mfinv.read(desi[0], quasars=quasars)
    assert says(survey, "4 by position")
    assert survey.values == pytest.approx(mfinv.read(desi[0], quasars=desi[1]).values)


def test_two_columns_of_one_name_are_refused(saved):
    with pytest.raises(InputError, match="two columns are called z"):
        read_catalogue(saved("ra,dec,z,Z\n150,2,21.3,2.4\n"))


@pytest.mark.parametrize("row", ["Total,300.3,4.4,4.7", "TOTAL:,,,", '"Grand total",300.3,4.4,4.7'])
def test_a_row_of_totals_is_no_galaxy(saved, row):
    path = saved(f"name,ra,dec,z\nTotally,150.1,2.2,2.3\nSum 41,150.2,2.2,2.4\n{row}\n")
    with pytest.warns(MfinvWarning, match="line 4 sums up the others"):
        assert list(read_catalogue(path)["name"]) == ["Totally", "Sum 41"]


def test_text_in_a_csv_is_no_formula(tmp_path):
    names = ["=1+1", "+B2", "@SUM(A1)", "-x", "plain", "-5"]
    table = Table({"=name": names, "x": -np.arange(6.0), "y": np.ones(6), "z": np.ones(6)})
    write_catalogue(tmp_path / "out.csv", table)
    with (tmp_path / "out.csv").open() as file:
        first = [row[0] for row in csv.reader(file)]
    assert first == ["'=name", "'=1+1", "'+B2", "'@SUM(A1)", "'-x", "plain", "-5"]
    again = read_catalogue(tmp_path / "out.csv")
    assert list(again["=name"]) == list(table["=name"]) == names
    assert list(again["x"]) == list(table["x"])
