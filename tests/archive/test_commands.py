"""Raw spectra on the command line."""

import dataclasses

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread
from mock_archive import REDSHIFT, write_desi

import mfinv
from mfinv.cli import main
from mfinv.cli._reading import describe


def deltas(desi, folder, *options):
    return main(["deltas", str(desi[0]), "--quasars", str(desi[1]), "-o", str(folder), *options])


def test_deltas_read_back_whole(desi, tmp_path):
    assert deltas(desi, tmp_path / "out") == 0
    direct, again = mfinv.read(desi[0], quasars=desi[1]), mfinv.read(tmp_path / "out")
    assert 0 < np.isinf(direct.continuum_sigma).mean() < 1
    for name in ("xy", "z", "values", "sigma", "fwhm", "continuum_sigma"):
        np.testing.assert_allclose(getattr(again, name), getattr(direct, name), 1e-9, 1e-9)
    assert imread(tmp_path / "out/continua.png").std() > 0.05


def test_deltas_have_what_picca_reads(mock, desi, tmp_path):
    mock.ivar[3] = 0
    write_desi(desi[0], mock, np.arange(4))
    assert deltas(desi, tmp_path, "--no-picture") == 0
    with fits.open(tmp_path / "Delta/delta-0.fits.gz") as hdus:
        hdus.verify("exception")
        header, table = hdus["1"].header, hdus["1"].data
        assert np.degrees([header["RA"], header["DEC"]]) == pytest.approx([mock.ra[0], mock.dec[0]])
        assert (header["LOS_ID"], header["Z"], header["BLINDING"]) == (1, mock.redshift[0], "none")
        flux = mock.flux[0, np.searchsorted(1215.67 * (1 + REDSHIFT), table["LAMBDA"] - 0.01)]
        assert table["CONT"] * (1 + table["DELTA"]) == pytest.approx(flux, rel=1e-5)
        assert (table["WEIGHT"] < table["IVAR"]).all()
    assert fits.getval(tmp_path / "Log/delta_attributes.fits.gz", "FITORDER", "FIT_METADATA") == 1
    (rejected,) = fits.getdata(tmp_path / "Log/rejection_log.fits.gz")
    assert (rejected["LOS_ID"], rejected["REJECTION_STATUS"]) == (4, "its forest is wholly masked")


def test_only_our_own_deltas_are_replaced(desi, tmp_path, capsys):
    assert deltas(desi, tmp_path, "--no-picture") == 0
    (tmp_path / "Delta/delta-0.fits.gz").rename(tmp_path / "Delta/delta-7.fits.gz")
    assert deltas(desi, tmp_path, "--no-picture", "--redshift", "2.3", "2.4") == 0
    assert [path.name for path in (tmp_path / "Delta").iterdir()] == ["delta-0.fits.gz"]
    fits.PrimaryHDU().writeto(tmp_path / "Delta/delta-9.fits.gz")
    assert deltas(desi, tmp_path, "--no-picture") == 1
    assert "delta-9.fits.gz is not from mfinv deltas" in capsys.readouterr().err


def test_info_says_what_was_rejected(data, capsys):
    assert main(["info", str(data / "desi"), "--quasars", str(data / "desi/quasars.fits.gz")]) == 0
    assert "5 rows of the catalogue matched no spectrum" in capsys.readouterr().out


def test_the_errors_of_higher_terms_add_in_quadrature():
    survey = mfinv.Survey.from_arrays([[0, 0]], np.arange(9.0), np.zeros((1, 9)), 0.1)
    survey = dataclasses.replace(survey, continuum_sigma=np.array([[0.1, 0.2, 0.03, 0.04]]))
    assert describe(survey)["continuum"].endswith("higher terms known to 0.05")


def test_map_from_raw_spectra(data, tmp_path, capsys):
    words = ["map", str(data / "desi"), "--quasars", str(data / "desi/quasars.fits.gz")]
    words += ["--redshift", "2.1", "2.2"]
    assert main([*words, "-o", str(tmp_path / "map.fits"), "--no-picture"]) == 0
    assert any("5 forests" in note for note in mfinv.io.read_map(tmp_path / "map.fits").notes)


def test_the_catalogue_is_not_overwritten(desi, capsys):
    assert main(["map", str(desi[0]), "--quasars", str(desi[1]), "-o", str(desi[1])]) == 1
    assert "this command also reads" in capsys.readouterr().err
