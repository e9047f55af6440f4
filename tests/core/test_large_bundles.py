"""The shortcuts of large, even surveys, against the algebra of Kronecker products."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mfinv

PRIOR = mfinv.SeparablePrior(1.0, mfinv.Exponential(0.8), mfinv.Exponential(1.8))
XY, Z = np.random.default_rng(0).uniform(0, 28, (540, 2)), 0.4 * np.arange(70)
ACROSS, ALONG = np.exp(-cdist(XY, XY) / 1.8), np.exp(-abs(Z[:, None] - Z) / 0.8)
WHITE = np.random.default_rng(1).standard_normal((2, len(XY), len(Z)))
FIELD = np.linalg.cholesky(ACROSS) @ WHITE[0] @ np.linalg.cholesky(ALONG).T


def test_rough_solves_end_at_the_exact_peak():
    survey = mfinv.Survey.from_arrays(XY, Z, np.exp(-0.3 * np.exp(FIELD)) + 0.04 * WHITE[1], 0.04)
    posterior = mfinv.invert(survey, mfinv.LowResolution(0.3, 1.0), PRIOR)
    assert max(posterior.cg_iterations) < 12
    found = posterior.on_pixels().reshape(FIELD.shape)
    depth = 0.3 * np.exp(found)
    slope = -depth * np.exp(-depth)
    data_pull = slope * (survey.values.reshape(FIELD.shape) - np.exp(-depth)) / 0.04**2
    prior_pull = np.linalg.solve(ALONG, np.linalg.solve(ACROSS, found).T).T
    assert np.linalg.norm(data_pull - prior_pull) < 2e-3 * np.linalg.norm(prior_pull)


@pytest.mark.parametrize("continuum", [0.0, 0.5])
def test_a_sweep_solves_in_few_iterations(continuum):
    survey = mfinv.Survey.from_arrays(XY, Z, FIELD + 0.1 * WHITE[1], 0.1, "delta")
    problem = mfinv.Problem(survey, mfinv.Linear(), PRIOR, mfinv.ContinuumNoise(continuum))
    solve = problem.linearise().solve()
    weights = solve.x.reshape(FIELD.shape)
    image = ACROSS @ weights @ ALONG + 0.01 * weights + continuum**2 * weights.sum(1)[:, None]
    np.testing.assert_allclose(image.ravel(), survey.values, atol=1e-4)
    assert solve.iterations < 18


def test_a_sweep_knows_the_determinant():
    survey = mfinv.Survey.from_arrays(XY, Z, FIELD, 0.1, "delta")
    swept = mfinv.Problem(survey, mfinv.Linear(), PRIOR).linearise().preconditioner
    powers = np.outer(np.linalg.eigvalsh(ACROSS), np.linalg.eigvalsh(ALONG)) + 0.01
    # Fewer neighbours can only predict worse.
    assert 0 < swept.log_determinant - np.log(powers).sum() < 0.02 * survey.n_pixels
