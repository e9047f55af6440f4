"""The fit of a survey's continua, against mocks whose continua are known."""

import numpy as np
import pytest
from mock_archive import REDSHIFT, WAVELENGTH, forests, observe

from mfinv.continuum import damped_transmission
from mfinv.continuum.survey import Exposure, Forest, fit_continua, merged
from mfinv.continuum.survey._template import Template
from mfinv.continuum.survey._terms import Population, Terms
from mfinv.io import becker_mean_flux

ENDS = (1040.0, 1185.0)


def fitted(mock, with_troughs=False):
    """The fit, and each pixel's row and column in the mock."""
    spectra = zip(mock.flux, mock.ivar, mock.redshift, strict=True)
    cut = [Forest.cut(Exposure(WAVELENGTH, f, ivar), z, ENDS, 150.0) for f, ivar, z in spectra]
    fit = fit_continua(cut, np.c_[mock.ra, mock.dec], ENDS, becker_mean_flux, with_troughs)
    rows = np.repeat(np.arange(len(cut)), np.diff(fit.offsets))
    return fit, rows, np.searchsorted(WAVELENGTH, fit.wavelength)


def errors(mock):
    fit, rows, columns = fitted(mock)
    truth = mock.continuum[rows, columns] * becker_mean_flux(REDSHIFT[columns])
    return fit.expected / truth - 1


@pytest.mark.parametrize("kind", ["quasar", "galaxy"])
@pytest.mark.parametrize(("snr", "limit"), [(2, 0.08), (10, 0.04)])
def test_continua_of_another_family_are_recovered(kind, snr, limit):
    error = errors(observe(200, snr, kind))
    assert np.sqrt(np.mean(error**2)) < limit
    assert abs(error.mean()) < 0.005


@pytest.mark.parametrize("n", [1, 4])
def test_a_handful_falls_back_on_published_lines(n):
    mock = observe(n, 10, redshifts=(2.5, 2.8))
    assert np.sqrt(np.mean(errors(mock) ** 2)) < 0.07
    assert not fitted(mock)[0].calibration.any()


def test_the_level_is_known_only_from_the_red_side():
    mock = observe(60, 0.5)
    mock.ivar[mock.redshift[:, None] < REDSHIFT] *= 400
    mock.flux = np.where(mock.redshift[:, None] < REDSHIFT, mock.continuum, mock.flux)
    assert 0.02 < np.median(fitted(mock)[0].continuum_sigma[:, 0]) < 0.15
    mock.ivar[mock.redshift[:, None] < REDSHIFT] = 0
    assert np.isinf(fitted(mock)[0].continuum_sigma[:, 0]).all()


@pytest.mark.parametrize("factor", [0.8, 1.0, 1.5])
def test_misstated_noise_is_corrected(factor):
    mock = observe(40, 4)
    true_sigma = mock.ivar[:, 0] ** -0.5
    mock.ivar *= factor**2
    fit, rows, _ = fitted(mock)
    np.testing.assert_allclose(np.sqrt(fit.variance) * fit.expected, true_sigma[rows], 0.06)


def test_noise_is_checked_in_the_forest_where_there_is_no_red_side():
    mock = observe(100, np.geomspace(1, 10, 100))
    mock.ivar *= 1.4**2 * (mock.redshift[:, None] > REDSHIFT)
    assert np.sqrt(fitted(mock)[0].noise.at(4000.0)) == pytest.approx(1.4, rel=0.05)


@pytest.mark.parametrize("side", [10.0, 0.3])
def test_what_all_spectra_share_is_removed(side):
    mock = observe(200, 10, side=side, redshifts=(2.4, 2.8))
    dip = 0.25 * np.exp(-(((WAVELENGTH - 4000) / 5) ** 2) / 2)
    mock.flux *= 1 - dip
    fit, _, columns = fitted(mock)
    assert abs(fit.delta[dip[columns] > 0.1].mean()) < 0.03
    assert fit.calibration.min() == pytest.approx(-0.25, abs=0.06)


def test_gas_that_a_small_field_shares_is_kept():
    """Each quarter of the field, 5 Mpc/h wide, has one forest."""
    mock = observe(200, 10, side=0.15, redshifts=(2.4, 2.8))
    quarter = 2 * (mock.ra > 150.075) + (mock.dec > 0.075)
    truth = forests(4, np.random.default_rng(1))[quarter]
    mock = observe(200, 10, side=0.15, redshifts=(2.4, 2.8), delta=lambda *_: truth)
    fit, rows, columns = fitted(mock)
    shared = truth.mean(axis=0)[columns]
    assert fit.delta @ shared / (truth[rows, columns] @ shared) > 0.85


def test_a_damped_line_is_found_and_its_wings_corrected():
    mock = observe(20, 10, redshifts=(2.6, 2.7))
    before, rows, columns = fitted(mock)
    clean = np.zeros(len(WAVELENGTH))
    clean[columns[rows == 0]] = before.delta[rows == 0]
    passed = damped_transmission(WAVELENGTH, 2.35, 21.0)
    mock.flux[0] *= passed
    fit, rows, columns = fitted(mock, with_troughs=True)
    assert fit.n_troughs == 1
    own = columns[rows == 0]
    wings = passed[own] < 0.95
    assert passed[own].min() > 0.7
    assert abs((fit.delta[rows == 0] - clean[own])[wings].mean()) < 0.05


def test_wings_that_are_divided_out_raise_the_noise():
    mock = observe(20, 10, redshifts=(2.6, 2.7))
    passed = damped_transmission(WAVELENGTH, 2.35, 21.0)
    mock.flux[0] *= passed
    fit, rows, columns = fitted(mock, with_troughs=True)
    own = columns[rows == 0]
    # The fit may misjudge the line, so what it divided by is taken from the flux that it returns.
    divisor = mock.flux[0, own] / (fit.expected * (1 + fit.delta))[rows == 0]
    sigma = (np.sqrt(fit.variance) * fit.expected)[rows == 0]
    stated = np.sqrt(fit.noise.at(WAVELENGTH[own]) / mock.ivar[0, own])
    assert divisor.min() < 0.83
    assert sigma == pytest.approx(stated / divisor, rel=1e-3)


def test_the_error_of_a_continuum_allows_for_the_waves_that_its_fit_took():
    """One term, the level, with a variance p, under a forest whose mean has a variance v."""
    template = Template.over(*ENDS)
    forest = Forest.cut(Exposure(WAVELENGTH, *np.ones((2, len(WAVELENGTH)))), 2.6, ENDS, 150.0)
    terms, p = Terms(template, [forest] * 3, np.ones(3)), 0.03**2
    terms._covariance[:, 1, 1] = p
    v = p * np.array([1e6, 4, 1.9])
    sigma = terms.continuum_sigma(np.ones((3, len(template.nodes))), 1 / v)
    assert sigma[:, 0] == pytest.approx([1.4 * 0.03, 1.4 * 0.03 * np.sqrt(2), np.inf], rel=1e-3)


def test_repeats_are_levelled_before_they_are_averaged():
    flat, ivar = np.ones(len(WAVELENGTH)), np.full(len(WAVELENGTH), 100.0)
    half = WAVELENGTH > 4000
    repeats = [Exposure(WAVELENGTH, flat, ivar), Exposure(WAVELENGTH, 2 * flat, ivar * half / 4)]
    both = Forest.combined([Forest.cut(each, 2.6, ENDS, 150.0) for each in repeats]).pixels
    assert both.flux == pytest.approx(1)
    assert both.ivar == pytest.approx(np.where(both.wavelength > 4000, 200, 100))


def test_arms_overlap_without_losing_weight():
    blue = Exposure(np.arange(10.0, 15), np.full(5, 1.0), np.full(5, 3.0))
    red = Exposure(np.arange(13.2, 17), np.full(4, 5.0), np.full(4, 1.0))
    at, flux, ivar = merged([blue, red])
    assert at == pytest.approx([10, 11, 12, 13, 14, 15.2, 16.2])
    assert flux == pytest.approx([1, 1, 1, 2, 2, 5, 5])
    assert ivar == pytest.approx([3, 3, 3, 4, 4, 1, 1])


def test_posterior_of_the_terms_matches_dense_algebra():
    rng = np.random.default_rng(0)
    root, design = rng.normal(size=(4, 4)), rng.normal(size=(3, 4))  # fewer data than terms
    mean, data = rng.normal(size=4), rng.normal(size=3)
    prior = root @ root.T + np.outer(mean, mean)
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + np.eye(3))
    population = Population(mean, root @ root.T, np.ones(1))
    terms, covariance = population.posterior((design.T @ design)[None], (design.T @ data)[None])
    assert terms[0] == pytest.approx(mean + gain @ (data - design @ mean))
    assert covariance[0] == pytest.approx(prior - gain @ design @ prior)
