import dense
import dense_errors as exact
import numpy as np
import pylops
import pytest
import surveys
from scipy.ndimage import gaussian_filter

import mfinv
from mfinv.inference import _thresholds
from mfinv.inference.uncertainty._planes import _whitened_by_panels

GRID = surveys.GRID
POINTS = dense.grid_points(GRID)


def fit(kernel="exponential", layout="lattice", noise=0.3):
    prior, covariance = surveys.priors(kernel)
    survey = surveys.contrast(layout, covariance, noise, np.random.default_rng(1))
    return mfinv.invert(survey, mfinv.Linear(), prior), covariance


@pytest.mark.parametrize("layout", ["lattice", "ragged", "scattered"])
@pytest.mark.parametrize("kernel", surveys.KERNELS)
def test_std_matches_dense_algebra(kernel, layout, either_size):
    posterior, covariance = fit(kernel, layout)
    errors = posterior.errors(GRID)
    missed = exact.rms_ratio(
        errors.std, exact.posterior_std(covariance, posterior.survey, POINTS, 0.8)
    )
    assert errors.std.shape == GRID.shape
    assert errors.method == {"small": "exact", "large": "local solves"}[either_size]
    assert missed < {"small": 1e-3, "large": 6e-3}[either_size]


@pytest.mark.parametrize("n_points", [0, 1, 12, 400])
def test_std_at_points(n_points, either_size):
    posterior, covariance = fit("gaussian", "ragged")
    points = np.random.default_rng(0).uniform(-3, [13, 13, 60], (n_points, 3))
    expected = exact.posterior_std(covariance, posterior.survey, points, 0.8)
    np.testing.assert_allclose(posterior.errors(points).std, expected, rtol=0.02)


def test_errors_say_and_log_why_their_method_was_chosen(either_size, caplog):
    posterior, _ = fit()
    with caplog.at_level("INFO", "mfinv"):
        reasons = [posterior.errors(where).reason for where in (POINTS[:3], GRID)]
    if either_size == "small":
        assert reasons == 2 * [f"the survey has only {posterior.survey.n_pixels:,} pixels"]
    else:
        assert "only 3 points" in reasons[0] and "correlation lengths of a point" in reasons[1]
    logged = [message for message in caplog.messages if message.startswith("errors: ")]
    assert [message.partition(", because ")[2] for message in logged] == reasons
    assert logged[0].startswith("errors: exact")
    assert any(message.startswith("errors of log_density took") for message in caplog.messages)


def test_wide_survey_is_tiled_and_says_that_it_estimates(as_if_large):
    rng = np.random.default_rng(2)
    prior, covariance = surveys.priors("gaussian", along=2.0, across=2.0)
    values = np.where(rng.random((150, 16)) < 0.1, np.nan, 0.0)
    xy, sigma = rng.uniform(0, [80, 14], (150, 2)), rng.uniform(0.2, 1, (150, 1))
    survey = mfinv.Survey.from_arrays(xy, 1.5 * np.arange(16), values, sigma, "delta")
    grid = mfinv.Grid(np.arange(0, 80, 2.5), [2, 7, 12], np.arange(22, 0, -2))
    with pytest.warns(mfinv.MfinvWarning, match=r"estimate from local solves, about 0\.\d+% rms"):
        std = mfinv.invert(survey, mfinv.Linear(), prior).std(grid)
    ratio = std.ravel() / exact.posterior_std(covariance, survey, dense.grid_points(grid), 0.8)
    assert 1 - 1e-4 < ratio.min() <= ratio.max() < 1.02


def test_windows_too_small_to_be_right_give_way_to_samples(as_if_large, monkeypatch):
    monkeypatch.setattr(_thresholds, "LARGEST_BLOCK", 2)
    posterior, covariance = fit()
    with pytest.warns(mfinv.MfinvWarning, match="from samples, about 5.0"):
        errors = posterior.errors(GRID)
    missed = exact.rms_ratio(
        errors.std, exact.posterior_std(covariance, posterior.survey, POINTS, 0.8)
    )
    assert missed == pytest.approx(errors.relative_error, rel=0.3)


def test_varying_sigma_on_a_saved_nonlinear_fit(either_size, tmp_path):
    def sigma(points):
        return 0.5 + 0.02 * points[:, 2]

    _, covariance = surveys.priors(sigma=sigma)
    survey = surveys.flux("lattice", covariance, np.random.default_rng(3))
    prior = mfinv.SeparablePrior(sigma, mfinv.Exponential(2), mfinv.Exponential(3), mean=-0.2)
    with pytest.warns(mfinv.MfinvWarning, match="cannot hold the code"):
        mfinv.invert(survey, mfinv.LowResolution(0.4), prior).save(tmp_path / "fit.h5")
    posterior = mfinv.load(tmp_path / "fit.h5", prior=prior)
    slope = np.diag(dense.low_resolution(0.4, 1.7)(posterior.on_pixels())[1])
    expected = np.sqrt(np.diag(exact.posterior_covariance(covariance, survey, POINTS, slope)))
    assert exact.rms_ratio(posterior.errors(GRID).std, expected) < 5e-3


def test_covariance_operator(either_size):
    posterior, covariance = fit("matern")
    x = np.random.default_rng(0).standard_normal(GRID.shape)
    expected = exact.posterior_covariance(covariance, posterior.survey, POINTS) @ x.ravel()
    assert dense.relative_error(posterior.covariance(GRID) @ x, expected) < 1e-4


def test_covariance_operator_on_many_scattered_points():
    posterior, covariance = fit()
    rng = np.random.default_rng(0)
    points, x = rng.uniform(0, 10, (600, 3)), rng.standard_normal(600)
    points[1] = points[0]
    expected = exact.posterior_covariance(covariance, posterior.survey, points) @ x
    assert dense.relative_error(posterior.covariance(points) @ x, expected) < 1e-4


def test_errors_of_summaries():
    posterior, covariance = fit()
    matrix = exact.posterior_covariance(covariance, posterior.survey, POINTS)
    region = np.zeros(GRID.shape)
    region[1:4, 1:3, 5:15] = 1 / 60
    mean = posterior.errors_of(region, GRID)
    assert mean.variance == pytest.approx(region.ravel() @ matrix @ region.ravel(), rel=1e-4)
    assert posterior.errors_of([region, 2 * region], GRID).std == pytest.approx(
        [1, 2] * mean.std[None]
    )

    smoothing = pylops.Smoothing1D(5, GRID.shape)
    weights = smoothing.todense()
    smoothed = posterior.errors_of(smoothing, GRID)
    np.testing.assert_allclose(
        smoothed.variance.ravel(), np.diag(weights @ matrix @ weights.T), 1e-4
    )

    weights = np.array([gaussian_filter(x.reshape(GRID.shape), 1).ravel() for x in np.eye(460)]).T
    sampled = posterior.errors_of(lambda field: gaussian_filter(field, 1), GRID)
    missed = exact.rms_ratio(sampled.std, np.sqrt(np.diag(weights @ matrix @ weights.T)))
    assert missed < 1.5 * sampled.relative_error < 0.031


def test_resolution_operator(either_size):
    posterior, covariance = fit()
    survey, lattice = posterior.survey, posterior.lattice
    truth = np.sin(lattice.z / 2) + lattice.xy[:, :1] / 10
    data = np.sin(survey.z / 2) + survey.points[:, 0] / 10
    resolution = posterior.resolution(GRID)
    expected = surveys.wiener_map(survey.with_values(data), covariance)
    assert dense.relative_error(resolution.matvec(truth.ravel()), expected) < 1e-4
    assert pylops.utils.dottest(resolution, rtol=1e-3)


def test_kernel_of_very_noisy_dense_data_has_the_priors_widths():
    xy = np.stack(np.meshgrid(*[np.arange(-9, 10, 1.5)] * 2), axis=-1).reshape(-1, 2)
    prior = mfinv.SeparablePrior(1.0, mfinv.Gaussian(3.0), mfinv.Gaussian(2.0))
    posterior = mfinv.forecast(xy, np.arange(-15, 16.0), 300.0, mfinv.Linear(), prior)
    kernel = posterior.resolving_kernel([0.2, 0, 0.4])
    assert (kernel.width_along, kernel.width_across) == pytest.approx((3, 2), rel=0.01)
    assert kernel.response == pytest.approx((2 * np.pi) ** 1.5 * 12 / 1.5**2 / 300**2, rel=0.01)
    assert len(mfinv.plot.resolution(kernel).axes) >= 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.std(GRID, "velocity"), "says nothing of the velocity"),
        (lambda p: p.sample(GRID, 0), "n_samples must be at least 1"),
        (lambda p: p.sample(GRID, 2, rng="seed"), "rng must be"),
        (lambda p: p.sample(GRID, 10**10), "too large"),
        (lambda p: p.errors_of(np.ones(7), GRID), "does not end in the map's"),
        (lambda p: p.errors_of(pylops.Identity(7), GRID), "takes 7 values"),
        (lambda p: p.resolving_kernel([[1, 2, 3]] * 2), r"must be \(x, y, z\)"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(mfinv.InputError, match=message):
        call(fit()[0])


def test_a_large_tile_of_a_plane_is_whitened_as_by_its_cholesky_factor():
    rng = np.random.default_rng(0)
    root, links = rng.standard_normal((130, 130)), rng.standard_normal((130, 7))
    block = np.eye(130) + root @ root.T / 130
    expected = np.linalg.solve(np.linalg.cholesky(block), links)
    found = _whitened_by_panels(np.tril(block).astype(np.float32), links.astype(np.float32))
    assert dense.relative_error(found, expected) < 1e-5
