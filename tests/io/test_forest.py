import numpy as np
import pytest
from astropy.table import Table

import mfinv
from mfinv import InputError, MfinvWarning
from mfinv.io import Spectrum, becker_mean_flux, convert

WAVE = np.arange(3800.0, 5600.0)


def wavelengths(survey):
    return survey.frame.wavelength(survey.z).round(6)


def test_the_forest_is_cut_normalised_and_masked():
    sigma = np.full(len(WAVE), 2.0)
    sigma[500:504] = 0, -1, -9999, 1e30
    spectrum = Spectrum(WAVE, 80.0, sigma, continuum=100.0)
    survey = mfinv.read(spectrum, quasar_redshift=3, mask=[(4500, 4510)])
    expected = set(range(4160, 4741)) - set(range(4300, 4304)) - set(range(4500, 4511))
    assert wavelengths(survey).tolist() == sorted(expected)
    np.testing.assert_allclose([survey.values, 40 * survey.sigma], 0.8)
    assert "dropped 11 pixels: masked, 4500 to 4510 Å" in survey.notes


def test_flux_becomes_contrast_and_back():
    flux = mfinv.read(Spectrum(WAVE, 0.9, 0.1), wavelength=(4000, 5000))
    mean = np.exp(0.132 - 0.751 * (wavelengths(flux) / 1215.67 / 4.5) ** 2.9)
    assert becker_mean_flux(1) == 1
    delta = mfinv.read(Spectrum(WAVE, 0.9, 0.1), wavelength=(4000, 5000), quantity="delta")
    np.testing.assert_allclose([delta.values, delta.sigma], [0.9 / mean - 1, 0.1 / mean])
    np.testing.assert_allclose(convert(delta, "flux").values, 0.9)
    np.testing.assert_allclose(convert(flux, "delta", 0.75).values, 0.2)
    np.testing.assert_allclose(convert(flux, "delta", lambda z: 0.6 + 0 * z).values, 0.5)


def test_without_redshifts_the_mean_flux_is_measured_or_asked_for():
    flux = mfinv.Survey.from_arrays([[0, 0]], [1, 2], [[0.4, 0.8]], 0.1)
    delta = convert(flux, "delta")
    np.testing.assert_allclose(delta.values, [-1 / 3, 1 / 3])
    with pytest.raises(InputError, match="'mean_flux'"):
        convert(delta, "flux")


def test_a_real_forest_has_even_pixels_and_clear_ones_at_one(data):
    survey = mfinv.read(data / "spectra/q0002m422.txt.gz", wavelength=(4000, 4500))
    np.testing.assert_allclose(np.diff(survey.z) * survey.kms_per_mpc, 2.5, rtol=1e-3)
    assert np.quantile(survey.values, 0.9) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("level", [1e-17, 0.2, 1.3, 5, 2000])
def test_an_unnormalised_spectrum_is_told_so(level):
    with pytest.raises(InputError, match="not normalised, and it has no continuum"):
        mfinv.read(Spectrum(WAVE, level, level / 20), quasar_redshift=3)


def test_noise_alone_does_not_look_unnormalised():
    flux = np.random.default_rng(0).normal(1, 3, len(WAVE))
    assert mfinv.read(Spectrum(WAVE, flux, 3.0), quasar_redshift=3).n_pixels == 581


def test_what_could_mislead_is_warned_of():
    with pytest.warns(MfinvWarning, match="whole spectrum"):
        mfinv.read(Spectrum(WAVE, 1.0, 0.1))
    with pytest.warns(MfinvWarning, match="taken as normalised"):
        mfinv.read(Spectrum(WAVE, 1.0, 0.1, unit="erg/s/cm2/A"), quasar_redshift=3)


@pytest.mark.parametrize(
    ("spectrum", "redshift", "message"),
    [
        (Spectrum(WAVE, 1.0), 3, "no error.*'error'"),
        (Spectrum(WAVE, 1.0, 0.1), 1, "no usable pixel.*outside the forest"),
        (Spectrum(WAVE, 1.0, 0.1, 5000.0), 3, "skip the continuum"),
    ],
)
def test_an_unusable_spectrum_says_why(spectrum, redshift, message):
    with pytest.raises(InputError, match=message):
        mfinv.read(spectrum, quasar_redshift=redshift)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "spectra").mkdir()
    for name, level in (("007", 0.9), ("é b.txt", 1.0)):
        np.savetxt(
            tmp_path / "spectra" / name, np.column_stack([WAVE, 0 * WAVE + level, 0 * WAVE + 0.1])
        )
    return tmp_path


@pytest.mark.parametrize(
    "places", [("359.5,-0.5", "0.75,1.5"), ("23:58:00,-00:30:00", "00:03:00,+01:30:00")]
)
def test_a_catalogue_builds_a_survey(folder, places):
    text = f"File,RA,Dec,z\n007,{places[0]},3\né b.txt,{places[1]},2.8\n"
    (path := folder / "spectra/catalogue.csv").write_text(text, encoding="utf-8")
    survey = mfinv.read(path)
    np.testing.assert_allclose(survey.frame.ra_dec(survey.xy), [[359.5, -0.5], [0.75, 1.5]])
    assert wavelengths(survey)[survey.offsets[:-1]].tolist() == [4160, 3952]
    assert survey.values[survey.offsets[:-1]].tolist() == [0.9, 1.0]


def test_a_catalogue_may_number_its_files_from_zero(folder):
    (folder / "spectra/007").rename(folder / "0")
    Table({"file": [0], "ra": [1.0], "dec": [1.0], "z": [3.0]}).write(folder / "all.fits")
    assert mfinv.read(folder / "all.fits").n_pixels == 581


def test_a_catalogue_names_the_row_and_the_file_at_fault(folder):
    (path := folder / "all.txt").write_text("file ra dec redshift\nspectra/007 1 1 3\nlost 2 2 3\n")
    with pytest.raises(InputError, match=r"all\.txt: line 3: .*lost: no such file"):
        mfinv.read(path)


def test_several_spectra_need_a_catalogue(folder):
    with pytest.raises(InputError, match="catalogue"):
        mfinv.read(folder / "spectra", quasar_redshift=3)
