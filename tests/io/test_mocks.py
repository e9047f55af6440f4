import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mfinv
from mfinv import InputError, MfinvWarning

DEPTH = np.random.default_rng(0).exponential(0.3, (4, 60))
STARTS = 1000.0 * np.arange(12).reshape(4, 3)


def fake_spectra(path, axes, unit=1.0, **header):
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(redshift=3.0, box=3e4 / unit, hubble=0.7, **header)
        file.update({"spectra/axis": axes, "spectra/cofm": STARTS / unit, "tau/H/1/1215": DEPTH})
    return path


def test_fake_spectra_become_noiseless_sightlines(tmp_path):
    survey = mfinv.read(fake_spectra(tmp_path / "s.hdf5", [1] * 4, Hz=308.0))
    np.testing.assert_allclose(survey.values, np.exp(-DEPTH).ravel())
    np.testing.assert_allclose(survey.xy, [[1, 2], [4, 5], [7, 8], [10, 11]])
    np.testing.assert_allclose(survey.z[:60], np.arange(0.25, 30, 0.5))
    assert survey.kms_per_mpc == pytest.approx(110) and not survey.sigma.any()


def test_a_box_too_small_for_kpc_is_in_mpc(tmp_path):
    with pytest.warns(MfinvWarning, match="taken as Mpc/h"):
        survey = mfinv.read(fake_spectra(tmp_path / "s.hdf5", [1] * 4, 1000, Hz=308.0))
    np.testing.assert_allclose(survey.xy, [[1, 2], [4, 5], [7, 8], [10, 11]])
    np.testing.assert_allclose(survey.z[:60], np.arange(0.25, 30, 0.5))


def test_fake_spectra_along_another_axis_are_left_out_aloud(tmp_path):
    path = fake_spectra(tmp_path / "s.hdf5", [3, 1, 3, 3], omegam=0.3, omegal=0.7)
    with pytest.warns(MfinvWarning, match="along the box's z"):
        survey = mfinv.read(path)
    np.testing.assert_allclose(survey.xy, [[0, 1], [6, 7], [9, 10]])
    assert survey.kms_per_mpc == pytest.approx(25 * 19.9**0.5)
    with h5py.File(path, "a") as file:
        del file["tau/H"]
    with pytest.raises(InputError, match="get_tau"):
        mfinv.read(path)


@pytest.mark.parametrize(("name", "axes"), [("F_LYA", (0, 1)), ("TRANSMISSION", (1, 0))])
def test_transmissions_are_cut_to_each_forest(tmp_path, name, axes):
    quasars = Table({"RA": [1.0, 2, 3, 4], "DEC": [5.0] * 4, "Z": [3, 2.5, 1.5, 1.5]})
    wavelength, flux = 3605 + 20.0 * np.arange(60), np.exp(-DEPTH)
    images = {"WAVELENGTH": wavelength, name: flux.transpose(axes)}
    hdus = [fits.PrimaryHDU(), fits.BinTableHDU(quasars, name="METADATA")]
    hdus += [fits.ImageHDU(image, name=name) for name, image in images.items()]
    fits.HDUList(hdus).writeto(tmp_path / "t.fits")
    survey = mfinv.read(tmp_path / "t.fits")
    np.testing.assert_allclose(survey.frame.ra_dec(survey.xy), [[1, 5], [2, 5]])
    np.testing.assert_array_equal(survey.values, [*flux[0, 28:57], *flux[1, 2:28]])
    assert survey.source_redshift.tolist() == [3, 2.5]


def test_real_transmissions_have_the_mean_flux_of_their_redshift(data):
    survey = mfinv.read(data / "mocks", quantity="delta")
    assert survey.n_sightlines == 11 and not survey.sigma.any()
    assert abs(survey.values.mean()) < 0.03
