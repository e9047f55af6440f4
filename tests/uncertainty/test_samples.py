import dense
import dense_errors as exact
import numpy as np
import pytest
import surveys
from scipy.spatial.distance import cdist

import mfinv
from mfinv.inference import _thresholds
from mfinv.solvers import KernelRoot, _roots


@pytest.fixture(params=["factor", "matheron"])
def either_method(request, monkeypatch):
    monkeypatch.setattr(_thresholds, "DRAW_COST", np.inf if request.param == "factor" else 0)


@pytest.mark.parametrize("kernel", ["exponential", "gaussian"])
def test_covariance_on_and_between_sightlines(kernel, either_method):
    prior, covariance = surveys.priors(kernel, mean=0.3)
    survey = surveys.contrast("lattice", covariance, 0.3, np.random.default_rng(1))
    posterior = mfinv.invert(survey, mfinv.Linear(), prior)
    points = np.vstack([survey.points[::9], np.random.default_rng(0).uniform(0, 10, (30, 3))])
    samples = posterior.sample(points, 2000, rng=0)
    expected = exact.posterior_covariance(covariance, survey, points)
    assert 0.8 < exact.sampling_chi2(samples, expected) < 1.2
    offsets = (samples.mean(axis=0) - posterior.mean(points)) / np.sqrt(np.diag(expected) / 2000)
    assert abs(offsets).max() < 4


def test_samples_of_a_large_survey_are_reproducible(as_if_large):
    prior, covariance = surveys.priors()
    survey = surveys.contrast("ragged", covariance, 0.3, np.random.default_rng(1))
    posterior, grid = mfinv.invert(survey, mfinv.Linear(), prior), surveys.GRID
    samples = posterior.sample(grid, 150, rng=5)
    expected = exact.posterior_covariance(covariance, survey, dense.grid_points(grid))
    assert 0.9 < exact.sampling_chi2(samples, expected) < 1.1
    np.testing.assert_array_equal(posterior.sample(grid, 3, 5), posterior.sample(grid, 3, 5))
    assert not np.allclose(posterior.sample(grid, rng=5), posterior.sample(grid, rng=6))


@pytest.mark.parametrize("kernel", surveys.KERNELS)
def test_realisations_pass_through_exact_pixels(kernel, either_method, either_size):
    prior, covariance = surveys.priors(kernel, along=1.0)
    survey = surveys.contrast("lattice", covariance, 0.0, np.random.default_rng(1))
    posterior = mfinv.invert(survey, mfinv.Linear(), prior)
    points = np.vstack([[20, 20, 5], survey.points[::4]])
    samples = posterior.sample(points, 70, rng=0)
    assert abs(samples[:, 1:] - survey.values[::4]).max() < 2e-3
    assert samples[:, 0].std() == pytest.approx(0.8, rel=0.3)
    assert posterior.errors(points[:40]).std[1:].max() < 2e-3


@pytest.mark.parametrize("across", [None, mfinv.Gaussian(3.0)])
def test_joint_draws_of_the_prior(across):
    prior = mfinv.SeparablePrior(lambda x, y, z: 1 + z / 5, mfinv.Matern(2.0), across)
    sets = [mfinv.Lines([[0, 0], [2, 0]], [0, 1, 2.5]), mfinv.Lines([[2, 0], [1, 1]], [2.5, 0.3])]
    draws = prior.draw_jointly([(lines, "log_density") for lines in sets], 4000, 0)
    points = np.array([[*xy, z] for lines in sets for xy in lines.xy for z in lines.z])
    apart = dense.gaussian(3.0) if across else lambda r: r == 0
    expected = dense.separable(lambda p: 1 + p[:, 2] / 5, dense.matern32(2.0), apart)(
        points, points
    )
    assert exact.sampling_chi2(np.hstack([d.reshape(4000, -1) for d in draws]), expected) < 1.6
    np.testing.assert_allclose(draws[0][:, 1, 2], draws[1][:, 0, 0], atol=1e-12)


def test_draws_of_the_prior_on_a_grid():
    prior, covariance = surveys.priors("gaussian", mean=2.0)
    grid = mfinv.Grid([0, 1, 4], [0, 2], [0, 0.01, 3, 5])
    draws, points = prior.draw(grid, 3000, rng=0), dense.grid_points(grid)
    assert draws.mean() == pytest.approx(2, abs=0.04)
    assert exact.sampling_chi2(draws, covariance(points, points)) < 1.6


@pytest.mark.parametrize(
    "kernel", [mfinv.Gaussian(2.0), mfinv.Gaussian(40.0), mfinv.Exponential(9.0)]
)
@pytest.mark.parametrize(("n_axes", "allowed"), [(1, 1e-3), (2, 0.02)])
def test_root_of_many_points(kernel, n_axes, allowed, monkeypatch):
    monkeypatch.setattr(_roots, "_MOST_AT_ONCE", 0)
    monkeypatch.setattr(_roots, "_FIRST_LEVEL", 128)
    points = np.random.default_rng(0).uniform(0, 1500 ** (1 / n_axes), (1500, n_axes))
    root = KernelRoot(kernel, points)
    columns = [root.matvec(root.rmatvec(x)) for x in np.eye(1500)[::100]]
    assert abs(columns - kernel(cdist(points[::100], points))).max() < allowed


def test_intervals_cover_the_truth():
    prior = mfinv.SeparablePrior(1.0, mfinv.Exponential(1.0), mfinv.Exponential(2.0))
    grid, rng = mfinv.Grid(*map(np.arange, (12, 12, 200))), np.random.default_rng(0)
    truth = prior.draw(grid, rng=rng)
    data = truth[::3, ::3].reshape(16, 200) + 0.2 * rng.standard_normal((16, 200))
    xy = grid.xy.reshape(12, 12, 2)[::3, ::3].reshape(16, 2)
    survey = mfinv.Survey.from_arrays(xy, grid.z, data, 0.2, "delta")
    posterior = mfinv.invert(survey, mfinv.Linear(), prior)
    deviations = abs(truth - posterior.mean(grid)) / posterior.std(grid)
    assert np.mean(deviations < 1) == pytest.approx(0.683, abs=0.02)
    assert np.mean(deviations < 1.96) == pytest.approx(0.95, abs=0.02)
