import numpy as np
import pytest

import mfinv
from mfinv.continuum import fit_continuum


def quasar(wavelength, flux):
    """The forest's flux, ended by Lyman-α emission; the continuum; and the quasar's redshift."""
    rest = 1225 * wavelength / wavelength[-1]
    continuum = (rest / 1100) ** -1.5 + 0.08 / np.cosh((rest - 1123) / 7)
    continuum += 3 / (1 + ((rest - 1215.67) / 7) ** 2)
    return np.where(rest < 1215.67, flux, 1) * continuum, continuum, wavelength[-1] / 1225 - 1


def rms(fit, truth):
    return np.sqrt(np.mean((fit / truth - 1) ** 2))


@pytest.mark.parametrize("is_known", [True, False])
@pytest.mark.parametrize(
    ("redshift", "pixel", "sigma", "within"),
    [(2.2, 5, 0.02, 0.02), (2.5, 5, 0.15, 0.035), (3, 20, 0.05, 0.045), (4, 10, 0.03, 0.12)],
)
def test_a_known_continuum_is_recovered(
    forest, observe, redshift, pixel, sigma, within, is_known, recwarn
):
    wavelength, flux = forest(redshift)
    flux, truth, emission = quasar(wavelength, flux)
    at, flux, sigma = observe(wavelength, flux, pixel, sigma)
    fit = fit_continuum(at, 1e-17 * flux, 1e-17 * sigma, emission if is_known else None)
    assert rms(1e17 * fit, np.interp(at, wavelength, truth)) < within
    assert any("few clear pixels" in str(each.message) for each in recwarn) == (redshift == 4)


def test_it_passes_over_a_damped_line_gaps_and_cosmic_rays(forest, observe, voigt):
    wavelength, flux = forest(2.4)
    flux, truth, _ = quasar(wavelength, flux * voigt(wavelength, 4100, 20.7))
    at, flux, sigma = observe(wavelength, flux, 10, 0.03)
    flux[::400], flux[2700:2850] = 50, np.nan
    fit = fit_continuum(at, flux, sigma)
    assert np.abs(fit / np.interp(at, wavelength, truth) - 1)[at < 4300].max() < 0.08


def test_a_real_continuum_is_recovered(q0002):
    forest = (q0002.wavelength > 4000) & (q0002.wavelength < 4500)
    fit = fit_continuum(q0002.wavelength, q0002.flux, q0002.sigma)
    assert rms(fit[forest], q0002.continuum[forest]) < 0.03


@pytest.mark.parametrize(
    ("level", "sigma", "complaint"),
    [(1, 0, "needs 10 usable pixels"), (0, 1, "too little flux"), (-5, 1, "too little flux")],
)
def test_a_spectrum_that_shows_no_continuum_is_refused(level, sigma, complaint):
    flux = np.random.default_rng(0).normal(level, 1, 500)
    with pytest.raises(mfinv.InputError, match=complaint):
        fit_continuum(np.linspace(4000, 4100, 500), flux, sigma)
