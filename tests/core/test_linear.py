import dataclasses

import dense
import numpy as np
import pytest
import surveys
from surveys import GRID

import mfinv

LINEAR = mfinv.Linear()


def error_of(survey, prior, covariance, **options):
    posterior = mfinv.invert(survey, LINEAR, prior, **options)
    assert posterior.converged
    return dense.relative_error(posterior.mean(GRID), surveys.wiener_map(survey, covariance))


@pytest.mark.parametrize("kernel", surveys.KERNELS)
@pytest.mark.parametrize("layout", ["lattice", "ragged", "scattered"])
@pytest.mark.parametrize("noise", ["even", "from 1e-4 to 1e3"])
def test_matches_dense_algebra(kernel, layout, noise):
    rng = np.random.default_rng(1)
    prior, covariance = surveys.priors(kernel)
    sigma = 0.2 if noise == "even" else lambda n: 10 ** rng.uniform(-4, 3, n)
    survey = surveys.contrast(layout, covariance, sigma, rng)
    assert error_of(survey, prior, covariance) < (1e-5 if layout == "lattice" else 1e-3)


def test_a_loose_tolerance_does_not_neglect_noisy_pixels_beside_precise_ones():
    rng = np.random.default_rng(2)
    prior, covariance = surveys.priors("gaussian")
    survey = surveys.contrast(
        "ragged", covariance, lambda n: np.where(np.arange(n) % 50, 0.5, 1e-4), rng
    )
    assert error_of(survey, prior, covariance, tol=1e-3) < 3e-3


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "sparse_inverse"])
def test_the_preconditioner_does_not_change_the_map(preconditioner):
    prior, covariance = surveys.priors()
    survey = surveys.contrast("lattice", covariance, 0.1, np.random.default_rng(3))
    assert error_of(survey, prior, covariance, preconditioner=preconditioner, tol=1e-9) < 1e-7


def test_an_exponential_kernel_converges_in_the_step():
    prior, covariance = surveys.priors()
    survey = surveys.contrast("ragged", covariance, 0.3, np.random.default_rng(4))
    errors = [error_of(survey, prior, covariance, step=step) for step in (0.4, 0.05, 0.00625)]
    assert errors[0] > 6 * errors[1] > 36 * errors[2]
    assert errors[2] < 1e-3


@pytest.mark.parametrize("kernel", surveys.KERNELS)
@pytest.mark.parametrize(
    ("xy", "z"),
    [
        ([[5, 5]], [[7.3]]),
        ([[5, 5]], [[0.1, 0.7, 4.0, 13.3]]),
        ([[5, 5], [2, 3], [8, 1]], [[7.3], [7.3], [7.3]]),
        ([[5, 5], [5, 5], [2, 2]], [[1.0, 2.3, 4.1], [1.0, 2.3, 3.0], [2.0]]),
        ([[5, 5], [2, 2]], [[4.0, 1.0, 4.0, 4.0], [2.0, 2.0 + 1e-12]]),
    ],
    ids=["one pixel", "one sightline", "one plane", "one position twice", "repeated pixels"],
)
def test_degenerate_layouts(kernel, xy, z):
    prior, covariance = surveys.priors(kernel)
    values = [np.cos(row + np.arange(len(row))) for row in z]
    assert error_of(mfinv.Survey.from_arrays(xy, z, values, 0.2, "delta"), prior, covariance) < 1e-3


def test_bayes_wiener_and_constrained_field_agree():
    """The paper's §3.3: equation (11) is (20) for a linear model, and (19) without noise."""
    prior, covariance = surveys.priors()
    survey = surveys.contrast("ragged", covariance, 0.3, np.random.default_rng(5))
    points = np.vstack([survey.points, dense.grid_points(GRID)])
    n, c0 = survey.n_pixels, covariance(points, points)
    g = np.eye(len(points))[:n]
    wiener = np.linalg.solve(g.T @ g / 0.09 + np.linalg.inv(c0), g.T @ survey.values / 0.09)
    constrained = c0[:, :n] @ np.linalg.solve(c0[:n, :n], survey.values)

    class Identity:  # not known to be linear, so it takes the full Bayesian iteration
        def respond(self, field, survey):
            return mfinv.models.Response(field, np.ones_like(field))

    for model, sigma, expected in (
        (Identity(), 0.3, wiener),
        (LINEAR, 0.3, wiener),
        (LINEAR, 1e-5, constrained),
        (LINEAR, 0.0, constrained),
    ):
        posterior = mfinv.invert(survey.with_values(sigma=sigma), model, prior, tol=1e-10)
        assert dense.relative_error(posterior.mean(points), expected) < 1e-5


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_sigma_and_mean_may_jump_with_position(kernel):
    def sigma(points):
        return 0.3 + 0.1 * points[:, 0].clip(0) + (points[:, 2] > 9.1)

    def mean(x, y, z):
        return np.sign(z - 4.4) + y / 10

    prior, covariance = surveys.priors(kernel, sigma=sigma, mean=mean)
    survey = surveys.contrast("ragged", covariance, 0.2, np.random.default_rng(6))
    offset = survey.with_values(survey.values + mean(*survey.points.T))
    expected = surveys.wiener_map(survey, covariance) + mean(*dense.grid_points(GRID).T)
    assert dense.relative_error(mfinv.invert(offset, LINEAR, prior).mean(GRID), expected) < 1e-3


def test_arrays_for_sigma_and_mean_follow_the_given_values():
    rng = np.random.default_rng(7)
    xy, z = rng.uniform(0, 10, (4, 2)), rng.uniform(0, 20, 30)
    values, mean, sigma = rng.normal(size=(4, 30)), rng.normal(size=(4, 30)), rng.uniform(1, 2, 30)
    values[1], values[0, :9] = np.nan, np.nan
    survey = mfinv.Survey.from_arrays(xy, z, values, 0.3, "delta")
    prior, unit = surveys.priors("gaussian", sigma=1.0)
    posterior = mfinv.invert(survey, LINEAR, dataclasses.replace(prior, sigma=sigma, mean=mean))
    used = np.isfinite(values).ravel()
    points = np.column_stack([xy.repeat(30, axis=0), np.tile(z, 4)])[used]
    c0 = unit(points, points) * np.outer(*[np.tile(sigma, 4)[used]] * 2)
    residual = (values - mean).ravel()[used]
    expected = mean.ravel()[used] + c0 @ np.linalg.solve(c0 + 0.09 * np.eye(len(c0)), residual)
    assert dense.relative_error(posterior.mean(points), expected) < 1e-3
    np.testing.assert_allclose(posterior.on_pixels(), posterior.prediction, atol=1e-9)


def test_independent_sightlines():
    z, values = np.arange(20.0), np.random.default_rng(8).normal(size=(2, 20))
    prior = mfinv.SeparablePrior(1.0, mfinv.Exponential(3.0), None, mean=0.5)
    c0 = np.exp(-abs(z[:, None] - z) / 3)
    expected = 0.5 + (values - 0.5) @ np.linalg.solve(c0 + 1e-4 * np.eye(20), c0)
    apart, together = (
        mfinv.invert(mfinv.Survey.from_arrays(xy, z, values, 0.01, "delta"), LINEAR, prior)
        for xy in ([[0, 0], [1, 0]], [[0, 0], [0, 0]])
    )
    found = apart.mean(mfinv.Grid([0, 1, 2], [0], z))[:, 0]
    np.testing.assert_allclose(found, [*expected, np.full(20, 0.5)], atol=1e-5)
    np.testing.assert_allclose(together.on_pixels(), expected.ravel(), atol=1e-5)
    with pytest.raises(ValueError, match="several independent sightlines"):
        together.mean([[0, 0, 1]])


def test_a_kernel_of_ones_own():
    class Cauchy:
        length = 2.0

        def __call__(self, distance):
            return 1 / (1 + (distance / 2) ** 2)

    covariance = dense.separable(1.0, Cauchy(), Cauchy())
    survey = surveys.contrast("ragged", covariance, 0.2, np.random.default_rng(9))
    assert error_of(survey, mfinv.SeparablePrior(1.0, Cauchy(), Cauchy()), covariance) < 1e-3


def test_scattered_targets_and_shuffled_axes():
    rng = np.random.default_rng(10)
    prior, covariance = surveys.priors("matern")
    survey = surveys.contrast("lattice", covariance, 0.2, rng)
    posterior = mfinv.invert(survey, LINEAR, prior)
    points = rng.uniform(-3, 22, (1500, 3))
    expected = surveys.wiener_map(survey, covariance, points)
    assert dense.relative_error(posterior.mean(points), expected) < 1e-5
    assert posterior.mean(np.empty((0, 3))).shape == (0,)
    backwards = posterior.mean(mfinv.Grid(GRID.x[::-1], GRID.y, GRID.z[::-1]))
    np.testing.assert_allclose(backwards[::-1, :, ::-1], posterior.mean(GRID), atol=1e-12)


@pytest.mark.parametrize(("kernel", "sigma"), [("gaussian", 1e-3), ("exponential", 1e-4)])
def test_the_kernels_cut_off_is_harmless_at_high_signal_to_noise(kernel, sigma):
    rng = np.random.default_rng(11)
    xy = np.column_stack([rng.uniform(0, 400, 700), rng.uniform(0, 4, 700)])
    prior, covariance = surveys.priors(kernel, across=1.5)
    survey = mfinv.Survey.from_arrays(xy, [0.0, 2.0], np.zeros((700, 2)), sigma, "delta")
    field = dense.draw(covariance(survey.points, survey.points), rng)
    survey = survey.with_values(field + sigma * rng.normal(size=1400))
    targets = rng.uniform(0, [400, 4, 2], (200, 3))
    found = mfinv.invert(survey, LINEAR, prior, tol=1e-4).mean(targets)
    assert dense.relative_error(found, surveys.wiener_map(survey, covariance, targets)) < 1e-3


def test_threads_do_not_change_the_map():
    rng = np.random.default_rng(12)
    xy, z = rng.uniform(0, 40, (300, 2)), np.arange(600.0)
    survey = mfinv.Survey.from_arrays(xy, z, rng.normal(size=(300, 600)), 2.0, "delta")
    maps = []
    try:
        for n_threads in (1, 3):
            mfinv.set_threads(n_threads)
            maps.append(mfinv.invert(survey, LINEAR, surveys.priors("gaussian")[0]).mean(GRID))
    finally:
        mfinv.set_threads(None)
    np.testing.assert_allclose(*maps, atol=1e-12)


def test_an_unfinished_solve_says_so():
    prior, covariance = surveys.priors()
    survey = surveys.contrast("lattice", covariance, 0.1, np.random.default_rng(13))
    with pytest.warns(mfinv.ConvergenceWarning, match="raise max_iterations"):
        posterior = mfinv.invert(survey, LINEAR, prior, max_iterations=2)
    assert not posterior.converged
    assert posterior.cg_iterations == [2]
    assert "did not converge" in repr(posterior)


def test_exact_pixels_that_contradict_each_other_are_reported():
    survey = mfinv.Survey.from_arrays([[0, 0], [0, 0]], [0.0, 1.0], [[1, 1], [1, 2]], 0.0, "delta")
    with pytest.warns(mfinv.ConvergenceWarning, match="contradict"):
        assert not mfinv.invert(survey, LINEAR, surveys.priors()[0]).converged


@pytest.mark.parametrize("sigma", [1e-4, 0.0])
def test_very_precise_pixels_under_a_smooth_kernel(sigma):
    rng = np.random.default_rng(14)
    prior, covariance = surveys.priors("gaussian")
    z = rng.uniform(0, 0.5, (25, 1)) + np.arange(40) / 2
    survey = mfinv.Survey.from_arrays(rng.uniform(0, 10, (25, 2)), z, 0 * z, sigma, "delta")
    field = dense.draw(covariance(survey.points, survey.points), rng)
    survey = survey.with_values(field + sigma * rng.normal(size=1000))
    expected = surveys.wiener_map(survey.with_sigma_floor(1e-5), covariance)
    assert dense.relative_error(mfinv.invert(survey, LINEAR, prior).mean(GRID), expected) < 1e-3


def test_a_masked_sightline_keeps_its_own_prior_mean():
    survey = mfinv.Survey.from_arrays([[0, 0], [99, 0]], [0, 1], [[np.nan] * 2, [1, 1]], 1.0)
    prior = surveys.priors(mean=np.array([[5.0, 7.0], [0.0, 0.0]]))[0]
    assert mfinv.invert(survey, LINEAR, prior).mean([[0, 0, 0.5]]) == pytest.approx(6.0)
