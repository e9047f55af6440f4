"""The sources' own redshifts stay with their sightlines, and reading tells of what looks wrong."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mfinv
from mfinv import MfinvWarning

STORED = Path(__file__).parents[1] / "stored" / "reading_3"
RA, REDSHIFT = [10.2, 10.0, 10.3, 10.1], [2.9, 2.6, np.nan, 2.7]
WAVELENGTH = 4100 + 0.8 * np.arange(100)


@pytest.fixture
def deltas(tmp_path):
    hdus = [fits.PrimaryHDU()]
    for ra, redshift in zip(RA, REDSHIFT, strict=True):
        columns = {"LAMBDA": WAVELENGTH, "DELTA": np.sin(ra * WAVELENGTH) / 9, "IVAR": [9.0] * 100}
        hdus.append(fits.BinTableHDU(Table(columns)))
        hdus[-1].header.update(RA=np.radians(ra), DEC=0.1, Z=np.nan_to_num(redshift, nan=-1))
    fits.HDUList(hdus).writeto(tmp_path / "delta.fits")
    return tmp_path / "delta.fits"


def by_ra(survey):
    order = np.argsort(survey.frame.ra_dec(survey.xy)[:, 0])
    return survey.source_redshift[order]


def test_redshifts_follow_their_sightlines_through_cuts_and_bins(deltas):
    survey = mfinv.read(deltas)
    np.testing.assert_array_equal(by_ra(survey), [2.6, 2.7, 2.9, np.nan])
    np.testing.assert_array_equal(by_ra(survey.select(survey.source_redshift > 2.65)), [2.7, 2.9])
    part = mfinv.read(deltas, ra=(10.05, 11), redshift=(2.38, 2.43), bin_width=3)
    np.testing.assert_array_equal(by_ra(part), [2.7, 2.9, np.nan])


def test_real_redshifts_are_those_of_picca_s_table(data):
    path = min((data / "picca/desi_image").glob("*.fits*"))
    table = fits.getdata(path, "METADATA")
    np.testing.assert_array_equal(by_ra(mfinv.read(path)), table["Z"][np.argsort(table["RA"])])


def test_a_quasar_s_redshift_is_not_taken_for_its_pixels(tmp_path):
    rows = ["ra,dec,z,z_qso,delta,sigma", "1,2,2.3,2.8,0,1", "1,2,2.4,2.8,0,1", "1.1,2,2.2,-1,0,1"]
    (tmp_path / "pixels.csv").write_text("\n".join(rows))
    survey = mfinv.read(tmp_path / "pixels.csv")
    assert sorted(survey.frame.redshift(survey.z)) == pytest.approx([2.2, 2.3, 2.4])
    np.testing.assert_array_equal(by_ra(survey), [2.8, np.nan])


def test_a_pixel_table_keeps_them_in_its_third_version(tmp_path):
    plain = mfinv.Survey.from_arrays([[5, 0], [1, 0]], [0, 1], np.ones((2, 2)), 0.1)
    survey = dataclasses.replace(plain, source_redshift=np.array([2.8, np.nan]))
    mfinv.io.write_survey(tmp_path / "survey.h5", survey)
    for path in (tmp_path / "survey.h5", STORED / "survey.h5"):
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == 3
        np.testing.assert_array_equal(mfinv.read(path).source_redshift, [np.nan, 2.8])


@pytest.mark.parametrize(("name", "power"), [("flux_ivar", 2), ("delta_ivar", 0)])
def test_deltas_of_every_release_give_their_noise(name, power):
    table, header = fits.getdata(STORED / f"{name}.fits.gz", 1, header=True)
    survey = mfinv.read(STORED / f"{name}.fits.gz")
    np.testing.assert_array_equal(survey.values, table["DELTA"])
    np.testing.assert_allclose(survey.sigma**-2, table["IVAR"] * table["CONT"] ** power)
    assert np.median(survey.sigma) == pytest.approx(0.12, rel=0.2)  # S/N 10, over the mean flux
    assert survey.source_redshift.tolist() == [header["Z"]]


@pytest.mark.parametrize(
    ("across", "along", "warning"),
    [
        (1, 1e-3, "0.058 Mpc/h deep"),
        (1e3, 1e3, r"5.8e\+04 Mpc/h deep"),
        (1e-3, 1, "0.03 Mpc/h wide"),
    ],
)
def test_an_absurd_size_warns(tmp_path, across, along, warning):
    x, y, z = np.mgrid[:40:10, :40:10, :60:2].reshape(3, -1)
    table = Table({"x": across * x, "y": across * y, "z": along * z, "delta": 0 * z})
    table["sigma"] = 0.1
    table.write(tmp_path / "pixels.csv")
    with pytest.warns(MfinvWarning, match=warning):
        mfinv.read(tmp_path / "pixels.csv")


def test_a_mask_that_covers_nothing_warns(deltas):
    assert mfinv.read(deltas, mask=[(5000, 5010), (4100.4, 4108.4)]).n_pixels == 360
    with pytest.warns(MfinvWarning, match="covers no pixel"):
        mfinv.read(deltas, mask=[(410, 411)])
