import dense
import dense_errors as exact
import numpy as np
import pytest
import surveys
from scipy.optimize import minimize

import mfinv
from mfinv.analysis.validation import _family


def separable(sigma, along, across, kernel=mfinv.Exponential):
    return mfinv.SeparablePrior(sigma, kernel(along), kernel(across))


def mock(prior, model, n_sightlines, n_pixels, snr, side=12.0):
    xy = np.random.default_rng(0).uniform(0, side, (n_sightlines, 2))
    z = np.arange(n_pixels) * 0.5
    return mfinv.simulate.mock_sightlines(prior, model, xy, z, snr=snr, rng=1).survey


def values_of(learned):
    prior = learned.prior
    return np.array([prior.sigma, prior.along.length, prior.across.length, learned.noise_scale])


@pytest.mark.parametrize("kernel", [mfinv.Exponential, mfinv.Gaussian])
def test_learning_recovers_a_mocks_parameters(kernel):
    survey = mock(separable(0.8, 1.5, 3.0, kernel), mfinv.Linear(), 60, 300, 2.5, side=20.0)
    survey = survey.with_values(sigma=survey.sigma / 1.5)
    learned = mfinv.fit_prior(survey, mfinv.Linear(), separable(0.3, 4.0, 1.0, kernel))
    errors = np.array(list(learned.relative_errors.values()))
    assert (abs(values_of(learned) / [0.8, 1.5, 3.0, 1.5] - 1) < np.minimum(0.1, 4 * errors)).all()


def test_learning_finds_the_dense_maximum():
    survey = mock(separable(0.8, 2.0, 3.0), mfinv.Linear(), 6, 50, 3.0, side=5.0)

    def minus_log_evidence(logs):
        sigma, along, across, scale = np.exp(logs)
        covariance = dense.separable(sigma, dense.exponential(along), dense.exponential(across))
        matrix = exact.data_covariance(covariance, survey.with_values(sigma=scale / 3))
        return (
            survey.values @ np.linalg.solve(matrix, survey.values) + np.linalg.slogdet(matrix)[1]
        ) / 2

    learned = mfinv.fit_prior(survey, mfinv.Linear(), separable(2.0, 1.0, 1.0))
    best = minimize(minus_log_evidence, np.log(values_of(learned)), method="L-BFGS-B", tol=1e-6)
    assert learned.posterior.log_evidence + 150 * np.log(2 * np.pi) == pytest.approx(
        -best.fun, abs=0.1
    )


@pytest.mark.parametrize("robust", [False, True])
def test_learning_a_nonlinear_fit_maximises_its_evidence(robust):
    model = mfinv.LowResolution(0.3)
    survey = mock(separable(0.7, 1.5, 3.0), model, 6, 80, 10.0, side=5.0)
    learned = mfinv.fit_prior(survey, model, separable(1.0, 1.0, 1.0), robust=robust)
    for change in np.vstack([np.eye(4), -np.eye(4)]) * list(learned.relative_errors.values()):
        *others, scale = values_of(learned) * np.exp(change)
        noisier = survey.with_values(sigma=survey.sigma * scale)
        nearby = mfinv.invert(noisier, model, separable(*others), 1e-5, robust=robust)
        assert nearby.log_evidence < learned.posterior.log_evidence


def test_learning_only_sigma_keeps_its_profile():
    survey = mock(separable(lambda x, y, z: 1 + z / 30, 1.0, 2.0), mfinv.Linear(), 8, 120, 5.0)
    start = separable(lambda x, y, z: 3 + z / 10, 1.0, 2.0)
    learned = mfinv.fit_prior(survey, mfinv.Linear(), start, ["sigma"])
    assert learned.prior.sigma(0, 0, 30) == pytest.approx(2, rel=0.08)
    assert (learned.prior.along, learned.noise_scale) == (start.along, 1)


def test_learning_says_when_it_is_unfinished_or_impossible():
    survey, prior = mock(separable(1, 1, 2), mfinv.Linear(), 4, 50, 5.0), separable(20, 1, 2)
    with pytest.warns(mfinv.ConvergenceWarning, match="raise max_steps"):
        assert not mfinv.fit_prior(survey, mfinv.Linear(), prior, max_steps=1).converged
    with pytest.raises(mfinv.InputError, match="nothing to learn"):
        mfinv.fit_prior(survey.select([0]), mfinv.Linear(), prior, ["across"])
    with pytest.raises(mfinv.InputError, match="each parameter must be one of"):
        mfinv.fit_prior(survey, mfinv.Linear(), prior, ["length"])


def test_cross_validation_matches_dense_algebra():
    prior, covariance = surveys.priors()
    survey = surveys.contrast("lattice", covariance, 0.3, np.random.default_rng(0))
    found = mfinv.cross_validate(survey, mfinv.Linear(), prior, n_folds=100)
    held, others = survey.pixels_of(3), survey.select(np.arange(8) != 3)
    points = survey.points[held]
    expected = surveys.wiener_map(others, covariance, points)
    assert dense.relative_error(found.prediction[held], expected) < 1e-4
    expected = np.hypot(exact.posterior_std(covariance, others, points, 0.8), 0.3)
    np.testing.assert_allclose(found.std[held], expected, rtol=1e-5)


@pytest.mark.parametrize("model", [mfinv.LowResolution(0.3), mfinv.Thermal(0.3, 1e5, 0.2)])
def test_cross_validation_prefers_the_true_prior(model):
    survey = mock(true := separable(0.7, 1.5, 4.0), model, 9, 60, 20.0, side=5.0)
    right, wrong = (
        mfinv.cross_validate(survey, model, p, 3) for p in (true, separable(0.7, 1.5, 0.5))
    )
    assert right.reduced_chi2 == pytest.approx(1, abs=0.25)
    assert right.log_score > wrong.log_score + 0.05
    assert right.rms_error < wrong.rms_error


def test_forecast_needs_no_data():
    prior, covariance = surveys.priors("gaussian")
    survey = surveys.contrast("ragged", covariance, 0.3, np.random.default_rng(0))
    z = np.split(survey.z, survey.offsets[1:-1])
    planned = mfinv.forecast(survey.xy, z, 0.3, mfinv.Linear(), prior)
    expected = exact.posterior_std(covariance, survey, dense.grid_points(surveys.GRID), 0.8)
    assert exact.rms_ratio(planned.std(surveys.GRID), expected) < 1e-3


def test_learning_settles_where_the_curvature_is_far_understated():
    class Ridge:
        centres, spreads, is_held, n_pixels = np.zeros(1), np.full(1, np.inf), False, 50_000

        def derivatives(self, logs, probes, helpers):
            probes._mocks = np.ones((1, 1))
            return -60 * (logs - 0.2), np.array([[2.0]])

    found = _family.climb(Ridge(), 40, mfinv.parallel.ALONE)
    assert found.converged and found.logs[0] == pytest.approx(0.2, abs=60**-0.5)
