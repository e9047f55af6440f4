import numpy as np
import pytest

import mfinv
from mfinv.continuum import damped_transmission, find_troughs


@pytest.mark.parametrize("log_column", [15.0, 17.5, 19.5, 20.3, 21.5])
def test_the_damped_profile_is_voigts(voigt, log_column):
    wavelength = np.append(np.arange(4000, 4600, 0.1), 1215.67 * 3.5)
    found = damped_transmission(wavelength, 2.5, log_column)
    np.testing.assert_allclose(found, voigt(wavelength, 1215.67 * 3.5, log_column), atol=0.01)
    assert damped_transmission([1025.72 * 3.5], 2.5, log_column) < 0.02


@pytest.mark.parametrize(
    ("redshift", "pixel", "sigma", "log_column", "within"),
    [(2.3, 5, 0.02, 19.8, 0.15), (3, 20, 0.07, 20.5, 0.2), (2.3, 70, 0.3, 20.8, 0.3)],
)
def test_a_damped_line_is_found_with_its_column(
    forest, observe, voigt, redshift, pixel, sigma, log_column, within
):
    for seed in range(4):
        wavelength, flux = forest(redshift, seed)
        centre = wavelength[1500 + 1500 * seed]
        flux = flux * voigt(wavelength, centre, log_column)
        (trough,) = find_troughs(*observe(wavelength, flux, pixel, sigma, seed))
        assert trough.wavelength == pytest.approx(centre, abs=4)
        assert trough.log_column == pytest.approx(log_column, abs=within)


@pytest.mark.parametrize("redshift", [2.3, 3, 4, 4.5, 5])
def test_an_ordinary_forest_has_no_trough(forest, observe, redshift):
    for seed in range(3):
        for pixel, sigma in ((5, 0.02), (20, 0.07), (70, 0.2), (70, 1)):
            assert not find_troughs(*observe(*forest(redshift, seed), pixel, sigma, seed))


def test_a_sharp_trough_gets_no_wings_and_bad_pixels_make_none(forest, observe, voigt):
    wavelength, flux = forest(2.5)
    flux = flux * (np.abs(wavelength - 4100) > 15) * voigt(wavelength, 4400, 20.5)
    wavelength, flux, sigma = observe(wavelength, flux, 20, 0.05)
    bad = np.abs(wavelength - 4250) < 20
    flux[bad], flux[::50] = 0, np.nan
    sharp, damped = find_troughs(wavelength[::-1], flux[::-1], np.where(bad, 0, sigma)[::-1])
    assert damped.is_damped and not sharp.is_damped and np.isnan(sharp.log_column)
    assert sharp.width == pytest.approx(30 / 4100 * 3e5, rel=0.15)
    np.testing.assert_allclose(
        sharp.transmission([4075, 4091, 4109, 4125]), [1, 0, 0, 1], atol=0.01
    )


def test_real_damped_lines_are_found_and_real_saturated_ones_are_not(q0002, data):
    with np.errstate(all="ignore"):
        flux, sigma = q0002.flux / q0002.continuum, q0002.sigma / q0002.continuum
    assert not find_troughs(q0002.wavelength, flux, sigma)
    damped = mfinv.io.read_spectrum(data / "spectra" / "UM184.dat.gz")
    found = find_troughs(damped.wavelength, damped.flux, damped.sigma)
    assert [trough.wavelength for trough in found if trough.is_damped] == pytest.approx(
        [4165, 4395], abs=6
    )


def test_too_few_pixels_have_no_trough_and_mismatched_ones_are_refused():
    assert find_troughs([4000], [0], 0.1) == find_troughs([4000, 4001], [0, 0], 0) == ()
    with pytest.raises(mfinv.InputError, match="2 wavelengths, but the flux has shape"):
        find_troughs([4000, 4001], [1], 0.1)


def test_a_survey_loses_each_sightlines_own_trough(forest, observe, voigt):
    wavelength, clean = forest(2.3)
    rows = [
        observe(wavelength, clean * passed, 20, 0.03)[1]
        for passed in (1, voigt(wavelength, 4000, 20.6))
    ]
    survey = mfinv.Survey.from_arrays([[0, 0], [5, 0]], np.arange(2000) * 0.2, rows, 0.03)
    cleared = mfinv.continuum.without_troughs(survey)
    np.testing.assert_array_equal(cleared.values[:2000], rows[0])
    kept = np.isin(survey.z[:2000], cleared.z[2000:])
    assert 200 < (~kept).sum() < 250 and "found 1 damped" in cleared.notes[0]
    assert np.abs(cleared.values[2000:] - rows[0][kept]).max() < 0.06
    assert cleared.sigma[2000:] == pytest.approx(0.03 * cleared.values[2000:] / rows[1][kept])
