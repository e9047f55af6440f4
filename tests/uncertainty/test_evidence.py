import dense
import dense_errors as exact
import numpy as np
import pytest
import surveys
from scipy import stats
from scipy.linalg import solve_triangular

import mfinv
from mfinv.inference import _thresholds
from mfinv.inference.uncertainty import _evidence


def bundle(kernel, noise, n_sightlines=25):
    prior, covariance = surveys.priors(kernel, along=1.0)
    rng, z = np.random.default_rng(0), np.arange(100) * 0.5
    xy = rng.uniform(0, 15, (n_sightlines, 2))
    data = prior.draw(mfinv.Lines(xy, z), rng=rng) + noise * rng.standard_normal((len(xy), 100))
    return mfinv.Survey.from_arrays(xy, z, data, noise, "delta"), prior, covariance


def dense_evidence(covariance, survey):
    factor = np.linalg.cholesky(exact.data_covariance(covariance, survey))
    white = solve_triangular(factor, survey.values, lower=True)
    return stats.norm.logpdf(white).sum() - np.log(np.diag(factor)).sum()


@pytest.mark.parametrize(("kernel", "noise"), [("exponential", 0.05), ("gaussian", 0.5)])
def test_evidence_of_2500_pixels(kernel, noise, monkeypatch):
    survey, prior, covariance = bundle(kernel, noise)
    expected = dense_evidence(covariance, survey)
    posterior = mfinv.invert(survey, mfinv.Linear(), prior)
    assert posterior.log_evidence == pytest.approx(expected, abs=0.01)
    assert posterior.log_evidence_error == 0

    monkeypatch.setattr(_thresholds, "AFFORDABLE_DETERMINANT", 0)
    estimated = mfinv.invert(survey, mfinv.Linear(), prior)
    assert 0 < estimated.log_evidence_error < 0.3
    assert estimated.log_evidence == pytest.approx(expected, abs=4 * estimated.log_evidence_error)
    assert mfinv.invert(survey, mfinv.Linear(), prior).log_evidence == estimated.log_evidence


def test_evidence_of_exact_pixels():
    survey, prior, covariance = bundle("exponential", 0.0, 4)
    found = mfinv.invert(survey, mfinv.Linear(), prior).log_evidence
    assert found == pytest.approx(dense_evidence(covariance, survey), abs=0.01)


def test_independent_sightlines_at_one_position_add_up():
    survey, _, _ = bundle("gaussian", 0.1, 3)
    prior = mfinv.SeparablePrior(0.8, mfinv.Gaussian(1.0))
    _, covariance = surveys.priors("gaussian", along=1.0)
    together = mfinv.Survey.from_arrays(
        0 * survey.xy, survey.z[:100], survey.values.reshape(3, -1), 0.1
    )
    expected = sum(dense_evidence(covariance, survey.select([i])) for i in range(3))
    assert mfinv.invert(together, mfinv.Linear(), prior).log_evidence == pytest.approx(expected)


@pytest.mark.parametrize(("robust", "allowed"), [(False, 0.02), (True, 0.3)])
def test_laplace_evidence_of_one_pixel_matches_the_integral(robust, allowed):
    survey = mfinv.Survey.from_arrays([[0, 0]], [0.0], [[0.5]], 0.02)
    prior = mfinv.SeparablePrior(0.8, mfinv.Exponential(1.0))
    field = np.linspace(-5, 5, 20001)
    noise = stats.t(4, scale=0.02) if robust else stats.norm(scale=0.02)
    density = noise.pdf(0.5 - np.exp(-0.4 * np.exp(1.7 * field))) * stats.norm.pdf(field, 0, 0.8)
    posterior = mfinv.invert(survey, mfinv.LowResolution(0.4), prior, robust=robust)
    assert posterior.log_evidence == pytest.approx(
        np.log(np.trapezoid(density, field)), abs=allowed
    )


@pytest.mark.parametrize("kernel", [mfinv.Exponential(0.8), mfinv.Matern(0.5), mfinv.Gaussian(0.3)])
def test_thermal_determinant_of_a_long_spectrum(kernel):
    model, prior = mfinv.Thermal(0.25, 1e4, 0.2), mfinv.SeparablePrior(0.8, kernel)
    mock = mfinv.simulate.mock_sightlines(prior, model, [[0, 0]], np.arange(700) * 0.04, rng=0)
    laplace = mfinv.invert(mock.survey, model, prior)._laplace
    expected = np.linalg.slogdet(exact.matrix_of(laplace.system.operator))[1]
    assert _evidence.exact_log_determinant(laplace) == pytest.approx(expected, abs=0.02)


def test_whitened_residuals():
    survey, prior, covariance = bundle("exponential", 0.1, 6)
    values, vectors = np.linalg.eigh(exact.data_covariance(covariance, survey))
    expected = vectors @ (survey.values @ vectors / np.sqrt(values))
    white = mfinv.invert(survey, mfinv.Linear(), prior).whitened_residuals
    assert dense.relative_error(white, expected) < 1e-3
    assert white.std() == pytest.approx(1, abs=0.1)
