import numpy as np
import pytest

import mfinv
from mfinv import ForestPrior, solvers
from mfinv.solvers import _thresholds as thresholds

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
    monkeypatch.setattr(thresholds, "MANY_PIXELS", 0)
    quick = mfinv.invert(survey, MODEL, PRIOR)
    assert quick.cg_iterations[0] < plain.cg_iterations[0] / 2
    np.testing.assert_allclose(quick.prediction, plain.prediction, atol=1e-5)


def test_crowded_lines_are_not(monkeypatch):
    monkeypatch.setattr(thresholds, "MANY_PIXELS", 0)
    system = mfinv.Problem(sparse_survey(separation=1.5), MODEL, PRIOR).linearise()
    assert not isinstance(system.preconditioner, solvers.MarkovInverse)
