import numpy as np
import pytest

import mfinv
from mfinv import ForestPrior, solvers
from mfinv.inference import _thresholds
from mfinv.priors import Accuracy

PRIOR = ForestPrior(2.4)
MODEL = mfinv.Linear(mfinv.Instrument(150.0, 65.0))


def sparse_survey(n_lines=60, separation=15.0):
    rng = np.random.default_rng(0)
    xy, z = rng.uniform(0, separation * n_lines**0.5, (n_lines, 2)), 0.65 * np.arange(150)
    sigma = rng.lognormal(-1, 0.8, (n_lines, 1)).clip(0.1)
    values = PRIOR.draw(mfinv.Lines(xy, z), rng=rng) + sigma * rng.standard_normal((n_lines, 150))
    return mfinv.Survey.from_arrays(xy, z, values, sigma, "delta")


def test_the_markov_inverse_is_that_of_the_dense_matrix():
    rng = np.random.default_rng(0)
    offsets, z = np.array([0, 1, 9, 20]), np.sort(rng.uniform(0, 10, 20)).round(1)
    signal, noise = rng.uniform(1, 2, 20) * rng.choice([-1, 1], 20), rng.uniform(0.01, 1, 20)
    line = np.repeat(np.arange(3), np.diff(offsets))
    dense = np.outer(signal, signal) * np.exp(-abs(z[:, None] - z) / 2) * (line[:, None] == line)
    inverse = solvers.MarkovInverse(offsets, z, 2.0, signal, noise).todense()
    np.testing.assert_allclose(inverse @ (dense + np.diag(noise)), np.eye(20), atol=1e-4)


@pytest.mark.parametrize("continuum", [None, np.inf])
def test_lone_lines_are_whitened_one_by_one_to_the_same_answer(monkeypatch, continuum):
    survey = sparse_survey().with_continuum_sigma(continuum, order=1)
    plain = mfinv.invert(survey, MODEL, PRIOR, preconditioner="jacobi")
    monkeypatch.setattr("mfinv.solvers._system._MANY_PIXELS", 0)
    quick = mfinv.invert(survey, MODEL, PRIOR)
    assert quick.cg_iterations[0] < plain.cg_iterations[0] / 2
    np.testing.assert_allclose(quick.prediction, plain.prediction, atol=1e-5)


def test_crowded_lines_are_not(monkeypatch):
    monkeypatch.setattr("mfinv.solvers._system._MANY_PIXELS", 0)
    system = mfinv.Problem(sparse_survey(separation=1.5), MODEL, PRIOR).linearise()
    assert not isinstance(system.preconditioner, solvers.MarkovInverse)


def test_single_precision_serves_only_many_lines_and_a_loose_tolerance():
    rng = np.random.default_rng(0)
    lines = mfinv.Lines(rng.uniform(0, 900, (1500, 2)), np.arange(20.0))
    x = rng.standard_normal(lines.shape).ravel()

    def error(lines, tol):
        loose, exact = (PRIOR.covariance(lines, accuracy=Accuracy(t)) for t in (tol, 0.0))
        given = x[: exact.shape[1]]
        return abs(loose @ given - exact @ given).max() / abs(exact @ given).max()

    assert 0 < error(lines, 1e-4) < 1e-6
    assert error(lines, 1e-6) == error(lines.select(slice(200)), 1e-4) == 0


@pytest.mark.parametrize(("field", "smoothing"), [("delta", 0), ("delta", 9), ("matter", 6)])
def test_errors_by_planes_are_near_the_exact_ones(monkeypatch, field, smoothing):
    survey = sparse_survey(20).with_continuum_sigma(np.inf, order=1)
    survey = survey.where(abs(survey.z - 5 * survey.sightline) > 10)
    own = mfinv.CorrelatedNoise(0.1, mfinv.Gaussian(3.0))
    beside = np.concatenate([survey.xy + 0.5, survey.xy + 6])
    lines = mfinv.Lines(beside, np.arange(0, 100, 3.0))

    def errors():
        posterior = mfinv.invert(survey, MODEL, PRIOR, 1e-4, noise=own)
        return (posterior.smoothed(smoothing) if smoothing else posterior).errors(lines, field)

    exact = errors()
    monkeypatch.setattr(_thresholds, "MOST_EXACT_PIXELS", 0)
    monkeypatch.setattr(_thresholds, "PIXELS_FOR_PLANES", 0)
    monkeypatch.setattr(_thresholds, "N_TERMS_PROBES", 8)
    quick = errors()
    assert (exact.method, quick.method) == ("exact", "planes")
    assert np.ptp(exact.std) > 0.1 * exact.std.mean()
    assert np.sqrt(np.mean(np.square(quick.std / exact.std - 1))) < 0.01
    np.testing.assert_allclose(quick.std, exact.std, rtol=0.04)
