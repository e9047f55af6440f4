import dense
import numpy as np
import pytest
import surveys
from surveys import GRID

import mfinv

MODEL = mfinv.LowResolution(0.4, 1.7)


def dense_map(survey, covariance, mean=0.0):
    points, model = survey.points, dense.low_resolution(0.4, 1.7, survey.quantity)
    u = dense.most_probable(covariance(points, points), mean, model, survey.values, survey.sigma)
    return mean + covariance(dense.grid_points(GRID), points) @ u


@pytest.mark.parametrize("kernel", surveys.KERNELS)
@pytest.mark.parametrize("layout", ["lattice", "ragged"])
def test_matches_dense_algebra(kernel, layout):
    prior, covariance = surveys.priors(kernel, sigma=1.0, mean=-0.1)
    survey = surveys.flux(layout, covariance, np.random.default_rng(3), n_sightlines=6)
    assert survey.values.min() < 0  # saturated
    posterior = mfinv.invert(survey, MODEL, prior)
    assert dense.relative_error(posterior.mean(GRID), dense_map(survey, covariance, -0.1)) < 1e-3
    flux = np.exp(-0.4 * np.exp(1.7 * posterior.on_pixels()))
    chi2 = np.mean(((survey.values - flux) / survey.sigma) ** 2)
    assert posterior.reduced_chi2 == pytest.approx(chi2)


def test_optical_depth_fit_matches_dense_algebra():
    rng = np.random.default_rng(1)
    prior, covariance = surveys.priors(sigma=0.5)
    field = surveys.contrast("lattice", covariance, 1e-9, rng)
    depth = 0.4 * np.exp(1.7 * field.values) + 0.05 * rng.normal(size=field.n_pixels)
    survey = field.with_values(depth, 0.05, "optical_depth")
    found = mfinv.invert(survey, MODEL, prior).mean(GRID)
    assert dense.relative_error(found, dense_map(survey, covariance)) < 1e-3


@pytest.mark.parametrize("level", [-0.02, 0.0, 1.0, 1.1])
def test_spectra_that_are_black_or_empty_throughout(level):
    prior, covariance = surveys.priors()
    survey = surveys.blank("lattice", np.random.default_rng(2), 3).with_values(level, 0.03, "flux")
    found = mfinv.invert(survey, MODEL, prior).mean(GRID)
    assert dense.relative_error(found, dense_map(survey, covariance)) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_noise_from_1e_minus_4_to_1e3_reaches_a_stationary_point(seed):
    rng = np.random.default_rng(seed)
    prior, covariance = surveys.priors(sigma=1.0)
    field = surveys.contrast("lattice", covariance, 1e-9, rng)
    sigma, model = 10 ** rng.uniform(-4, 3, field.n_pixels), dense.low_resolution(0.4, 1.7)
    values = model(field.values)[0] + sigma * rng.normal(size=len(sigma))
    found = mfinv.invert(field.with_values(values, sigma, "flux"), MODEL, prior).on_pixels()
    c0, (flux, g) = covariance(field.points, field.points), model(found)
    step = c0 @ g @ np.linalg.solve(np.diag(sigma**2) + g @ c0 @ g, values - flux + g @ found)
    assert dense.relative_error(step, found) < 2e-3


@pytest.mark.parametrize(("side", "n_pixels"), [(10, 512), (30, 64)])
def test_few_iterations_at_the_papers_settings(side, n_pixels):
    """§5.2.2: lengths of two pixels and of one and a half separations, at S/N 25."""
    rng = np.random.default_rng(0)
    lines = mfinv.Lines(rng.uniform(0, 2.4 * side, (side**2, 2)), 0.4 * np.arange(n_pixels))
    prior = mfinv.SeparablePrior(1.0, mfinv.Exponential(0.8), mfinv.Exponential(3.6))
    truth = prior.draw(lines, rng=rng)
    flux = np.exp(-0.22 * np.exp(1.7 * truth))
    sigma, noise = mfinv.flux_noise(flux, 25), rng.normal(size=flux.shape)
    for model, values, errors, quantity in (
        (mfinv.LowResolution(0.22), flux + sigma * noise, sigma, "flux"),
        (mfinv.Linear(), truth + noise / 25, 1 / 25, "log_density"),
    ):
        survey = mfinv.Survey.from_arrays(lines.xy, lines.z, values, errors, quantity)
        posterior = mfinv.invert(survey, model, prior)
        assert max(posterior.cg_iterations) <= 30
        assert np.corrcoef(posterior.on_pixels(), truth.ravel())[0, 1] > 0.95


def test_robust_noise_sets_outliers_aside():
    prior, covariance = surveys.priors("gaussian")
    clean = surveys.contrast("lattice", covariance, 0.05, np.random.default_rng(4))
    spoiled = np.arange(clean.n_pixels) % 40 == 7
    survey = clean.with_values(clean.values + 5 * spoiled)
    robust, plain = (mfinv.invert(survey, mfinv.Linear(), prior, robust=r) for r in (True, False))
    expected = surveys.wiener_map(clean, covariance)
    np.testing.assert_array_equal(robust.outliers, spoiled)
    assert not plain.outliers.any()
    assert dense.relative_error(robust.mean(GRID), expected) < 0.1
    assert dense.relative_error(plain.mean(GRID), expected) > 0.5


def test_a_warm_start_saves_steps():
    prior, covariance = surveys.priors()
    survey = surveys.flux("lattice", covariance, np.random.default_rng(5))
    cold = mfinv.invert(survey, MODEL, prior)
    warm = mfinv.invert(survey, MODEL, prior, start=cold)
    assert len(warm.history) < len(cold.history)
    assert dense.relative_error(warm.mean(GRID), cold.mean(GRID)) < 1e-4
    with pytest.raises(ValueError, match="same sightlines"):
        mfinv.invert(survey.select([0, 1]), MODEL, prior, start=cold)


def test_an_unfinished_fit_says_so():
    prior, covariance = surveys.priors()
    survey = surveys.flux("lattice", covariance, np.random.default_rng(6))
    with pytest.warns(mfinv.ConvergenceWarning, match="raise max_steps"):
        assert not mfinv.invert(survey, MODEL, prior, max_steps=2).converged


def test_a_wrong_jacobian_is_not_passed_off_as_converged():
    class Wrong:
        def respond(self, field, survey):
            return mfinv.models.Response(np.tanh(field), -np.ones_like(field))

    prior, covariance = surveys.priors()
    survey = surveys.contrast("lattice", covariance, 0.1, np.random.default_rng(7))
    with pytest.warns(mfinv.ConvergenceWarning, match="check_jacobian"):
        assert not mfinv.invert(survey, Wrong(), prior).converged
