"""Noise in mocks, learning, cross-validation, forecasts, checkpoints and saved fits."""

import copy
import pickle
import warnings

import dense
import numpy as np
import pylops
import pytest
import scipy.stats

import mfinv
from mfinv import ContinuumNoise, CorrelatedNoise, InputError, Linear, StudentTNoise, invert
from mfinv.simulate import mock_sightlines
from mfinv.solvers import PRECONDITIONERS

PRIOR = mfinv.SeparablePrior(0.3, mfinv.Gaussian(2.0), mfinv.Gaussian(3.0))
XY, Z = np.random.default_rng(0).uniform(0, 10, (12, 2)), np.arange(40.0)
GRID = mfinv.Grid([2, 5, 8], [3, 6], Z[::3])
FREE = ContinuumNoise(np.inf, order=1)
MIXED = ContinuumNoise(np.linspace(0.05, 0.3, 12)) + CorrelatedNoise(0.1, mfinv.Matern(1.0))
SURVEY = mock_sightlines(PRIOR, Linear(), XY, Z, snr=8, rng=0).survey
OPERATOR = pylops.Diagonal(np.linspace(0.01, 0.05, SURVEY.n_pixels))


@pytest.mark.parametrize(("length", "n_mocks"), [(100, 40), (400, 16)])
def test_errors_are_honest_for_forests_that_lost_their_mean_and_slope(length, n_mocks):
    prior = mfinv.SeparablePrior(0.2, mfinv.Gaussian(13.0), mfinv.Gaussian(13.0))
    rng, z = np.random.default_rng(length), np.arange(0, length, 8.0)
    xy = rng.uniform(0, 160, (80, 2))
    lines, inside, naive = mfinv.Lines(xy, z), [], []
    stds = [mfinv.forecast(xy, z, 0.1, Linear(), prior, noise=n).std(lines) for n in (FREE, None)]
    for _ in range(n_mocks):
        mock = mock_sightlines(prior, Linear(), xy, z, snr=10, noise=FREE, rng=rng)
        fits = (
            invert(mock.survey, Linear(), prior),
            invert(mock.survey.with_continuum_sigma(None), Linear(), prior),
        )
        for fit, std, found in zip(fits, stds, (inside, naive), strict=True):
            found.append(np.mean(abs(fit.mean(lines) - mock.log_density) < std))
        assert fits[0].cg_iterations[0] <= 2 * fits[1].cg_iterations[0]
    assert np.abs(np.polyfit(z, mock.survey.values.reshape(80, -1).T, 1)).max() < 1e-6
    assert 0.66 < np.mean(inside) < 0.70
    assert np.mean(naive) < 0.62


@pytest.mark.parametrize(
    "preconditioner", sorted(set(PRECONDITIONERS) - {"auto", "none", "line_factor"})
)
@pytest.mark.parametrize("noise", [FREE, MIXED], ids=["free", "mixed"])
def test_ragged_forests_need_few_more_iterations(preconditioner, noise):
    rng = np.random.default_rng(0)
    ends = rng.uniform([0, 25], [15, 40], (12, 2))[SURVEY.sightline]
    survey = SURVEY.where((ends[:, 0] < SURVEY.z) & (ends[:, 1] > SURVEY.z)).with_values(sigma=0.02)
    plain, noisy = (
        invert(survey, Linear(), PRIOR, noise=n, preconditioner=preconditioner)
        for n in (None, noise)
    )
    assert noisy.converged
    assert noisy.cg_iterations[0] <= 2 * plain.cg_iterations[0]


def test_outliers_whose_weights_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr("mfinv.noise._likelihood._MOST_REWEIGHTINGS", 1)
    with pytest.warns(mfinv.ConvergenceWarning) as caught:
        invert(SURVEY, Linear(), PRIOR, noise=FREE + StudentTNoise(), max_steps=2)
    assert "did not settle" in str(caught[0].message)


def test_free_terms_hide_any_mean_and_slope():
    tilt = np.random.default_rng(0).normal(0, 5, (12, 2))[SURVEY.sightline]
    tilted = SURVEY.with_values(SURVEY.values + tilt[:, 0] + tilt[:, 1] * SURVEY.z / 40)
    first, second = (invert(s, Linear(), PRIOR, 1e-8, noise=FREE) for s in (SURVEY, tilted))
    assert dense.relative_error(second.mean(GRID), first.mean(GRID)) < 1e-5
    assert second.log_evidence == pytest.approx(first.log_evidence, abs=1e-3)
    assert second.reduced_chi2 == pytest.approx(first.reduced_chi2, rel=1e-4)
    difference = second.shared_noise - first.shared_noise
    np.testing.assert_allclose(difference, tilted.values - SURVEY.values, atol=1e-4)


def test_a_survey_carries_its_continuum_and_a_given_one_replaces_it():
    carrying = SURVEY.with_continuum_sigma(np.inf, order=1)
    assert carrying.select([1, 4]).continuum_sigma.shape == (2, 2)
    for noise, same in ((None, FREE), (ContinuumNoise(0), None), (FREE + FREE, FREE)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = invert(carrying, Linear(), PRIOR, noise=noise).mean(GRID)
        assert len(caught) == (same is None)
        np.testing.assert_allclose(found, invert(SURVEY, Linear(), PRIOR, noise=same).mean(GRID))


@pytest.mark.parametrize("noise", [ContinuumNoise(0.1, order=1), ContinuumNoise(np.inf), MIXED])
def test_replacing_free_terms_warns(noise):
    with pytest.warns(mfinv.MfinvWarning, match="fixes terms that were free"):
        mfinv.Problem(SURVEY.with_continuum_sigma(np.inf, order=1), Linear(), PRIOR, noise)
    with warnings.catch_warnings(action="error"):
        mfinv.Problem(SURVEY.with_continuum_sigma(0.2, order=1), Linear(), PRIOR, noise)
    assert "``ContinuumNoise`` replaces" in invert.__doc__


def test_independent_errors_of_the_continuum_add_their_variances():
    parts = ContinuumNoise(0.3), ContinuumNoise(0.4, order=1)
    found = mfinv.Problem(SURVEY, Linear(), PRIOR, parts[0] + parts[1]).linearise().noise
    expected = np.diag(SURVEY.sigma**2) + sum(part.covariance(SURVEY).todense() for part in parts)
    np.testing.assert_allclose(found.todense(), expected, atol=1e-12)


def own_noise(**abilities):
    return type("Own", (mfinv.noise.Noise,), {k: staticmethod(v) for k, v in abilities.items()})()


def test_own_tails_serve_mocks_forecasts_and_learning_as_the_built_in_ones_do():
    own = own_noise(pixel_distribution=lambda: scipy.stats.t(5))
    mock = mock_sightlines(PRIOR, Linear(), XY, np.arange(200.0), snr=8, noise=own, rng=0)
    pulls = (mock.survey.values - mock.log_density.ravel()) / mock.survey.sigma
    assert scipy.stats.kstest(pulls, scipy.stats.t(5).cdf).pvalue > 0.01
    assert scipy.stats.kstest(pulls, scipy.stats.norm().cdf).pvalue < 0.01
    both = own, StudentTNoise(5)
    stds = [mfinv.forecast(XY, Z, 0.1, Linear(), PRIOR, noise=noise).std(GRID) for noise in both]
    np.testing.assert_allclose(*stds, rtol=1e-4)
    few = SURVEY.select(slice(3))
    fits = [mfinv.fit_prior(few, Linear(), PRIOR, ["sigma"], noise=noise) for noise in both]
    assert fits[0].prior.sigma == pytest.approx(fits[1].prior.sigma, rel=1e-3)


@pytest.mark.parametrize(
    ("abilities", "cause"),
    [
        ({"line_terms": lambda survey: np.ones((1, survey.n_pixels))}, "must return LineTerms"),
        ({"pixel_distribution": lambda: "cauchy"}, "logpdf and rvs"),
        ({"pixel_distribution": lambda: scipy.stats.t(4, loc=1)}, "symmetric"),
        ({"pixel_distribution": scipy.stats.uniform}, "symmetric"),
        ({"pixel_distribution": lambda: scipy.stats.gennorm(4)}, "no lighter"),
    ],
)
def test_bad_terms_and_tails_are_refused(abilities, cause):
    with pytest.raises(InputError, match=cause):
        invert(SURVEY, Linear(), PRIOR, noise=own_noise(**abilities))


def test_a_sigma_for_each_sightline_may_count_wholly_masked_ones():
    values = SURVEY.values.reshape(12, -1).copy()
    values[3] = np.nan
    survey, sigma = mfinv.Survey.from_arrays(XY, Z, values, 0.1, "delta"), np.linspace(0, 1, 12)
    given, usable = (ContinuumNoise(s).covariance(survey) for s in (sigma, np.delete(sigma, 3)))
    np.testing.assert_allclose(given.todense(), usable.todense())


def test_a_sightline_of_one_pixel_with_free_terms_says_nothing():
    lone = SURVEY.where((SURVEY.sightline > 0) | (SURVEY.z == 7))
    found, expected = (
        invert(s, Linear(), PRIOR, 1e-8, noise=FREE).mean(GRID)
        for s in (lone, SURVEY.select(slice(1, None)))
    )
    assert dense.relative_error(found, expected) < 1e-5


def test_mock_flux_has_relative_errors_and_heavy_tails():
    xy, model = np.random.default_rng(0).uniform(0, 99, (400, 2)), mfinv.LowResolution(0.5)
    mock = mock_sightlines(PRIOR, model, xy, Z, snr=None, noise=ContinuumNoise(0.1), rng=0)
    ratio = mock.survey.values.reshape(400, -1) / mock.noiseless
    assert np.ptp(ratio, axis=1).max() < 1e-9
    assert ratio.std() == pytest.approx(0.1, rel=0.1)
    mock = mock_sightlines(PRIOR, Linear(), xy, Z, snr=1, noise=StudentTNoise(3), rng=0)
    beyond = np.mean(abs(mock.survey.values - mock.noiseless.ravel()) > 3.182)
    assert beyond == pytest.approx(0.05, abs=0.006)  # from tables of t


def test_balanced_continua_do_not_drift_and_others_are_reported():
    model, prior = mfinv.LowResolution(0.2), mfinv.SeparablePrior(0.8, *[mfinv.Gaussian(1.5)] * 2)
    noise = ContinuumNoise(0.1)
    mock = mock_sightlines(prior, model, XY, Z, floor=0.05, noise=noise, rng=0)
    own = invert(mock.survey, model, prior)
    given = invert(mock.survey, model, prior, noise=ContinuumNoise(0.1, balanced=True))
    np.testing.assert_allclose(own.prediction, given.prediction)
    offsets = (own.shared_noise / own.prediction).reshape(12, -1)
    assert abs(offsets.mean()) < 1e-6 < 0.05 < offsets.std()
    with pytest.warns(mfinv.MfinvWarning, match=r"moved the continuum by \+"):
        drifted = invert(mock.survey, model, prior, noise=noise)
    ignored = invert(mock.survey, model, prior, noise=ContinuumNoise(0))
    errors = [
        np.mean((f.on_pixels() - mock.log_density.ravel()) ** 2) for f in (own, drifted, ignored)
    ]
    assert errors[0] < 0.8 * min(errors[1:])


def test_learning_is_unbiased_only_if_it_is_told():
    xy = np.random.default_rng(0).uniform(0, 18, (30, 2))
    noise = ContinuumNoise(0.3) + CorrelatedNoise(0.15, mfinv.Gaussian(1.0))
    survey = mock_sightlines(PRIOR, Linear(), xy, Z, snr=8, noise=noise, rng=1).survey
    told = mfinv.fit_prior(survey, Linear(), PRIOR, ["sigma", "across"], noise=noise)
    assert told.prior.across.length == pytest.approx(3.0, rel=0.15)
    assert told.posterior.noise is not None
    untold = mfinv.fit_prior(survey.with_continuum_sigma(None), Linear(), PRIOR, ["across"])
    assert untold.prior.across.length < 2


@pytest.mark.parametrize("noise", [FREE, MIXED], ids=["free", "mixed"])
def test_cross_validation_expects_the_noise(noise):
    survey = mock_sightlines(
        PRIOR, Linear(), XY, np.arange(150.0), snr=8, noise=noise, rng=2
    ).survey
    result = mfinv.cross_validate(survey, Linear(), PRIOR, noise=noise)
    assert result.reduced_chi2 == pytest.approx(1, abs=0.2)


def test_a_forecast_gives_the_errors_of_the_fit():
    planned = mfinv.forecast(XY, Z, 1 / 8, Linear(), PRIOR, noise=MIXED)
    fitted = invert(SURVEY, Linear(), PRIOR, noise=MIXED)
    np.testing.assert_allclose(planned.std(GRID), fitted.std(GRID))


@pytest.mark.parametrize("noise", [FREE, MIXED + StudentTNoise(6)], ids=["free", "mixed"])
def test_saved_copied_and_resumed_fits_keep_their_noise(noise, tmp_path):
    fit = invert(SURVEY, Linear(), PRIOR, noise=noise, checkpoint=tmp_path / "progress.h5")
    std = fit.std(GRID)
    fit.save(tmp_path / "fit.h5")
    resumed = invert(SURVEY, Linear(), PRIOR, noise=noise, checkpoint=tmp_path / "progress.h5")
    assert sum(resumed.cg_iterations) < sum(fit.cg_iterations) / 2
    loaded = mfinv.load(tmp_path / "fit.h5")
    for twin in (loaded, pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit), resumed):
        np.testing.assert_allclose(twin.mean(GRID), fit.mean(GRID), atol=1e-4)
        np.testing.assert_allclose(twin.std(GRID), std, rtol=1e-3)
        np.testing.assert_allclose(twin.residuals, fit.residuals, atol=1e-2)
    with pytest.raises(InputError, match="other data or settings"):
        invert(SURVEY, Linear(), PRIOR, checkpoint=tmp_path / "progress.h5")


def test_an_operator_must_be_given_to_load_again(tmp_path):
    fit, path = invert(SURVEY, Linear(), PRIOR, noise=OPERATOR + FREE), tmp_path / "fit.h5"
    with pytest.warns(mfinv.MfinvWarning, match="noise=..."):
        fit.save(path)
    with pytest.raises(InputError, match="pass it to load as noise"):
        mfinv.load(path)
    with pytest.raises(InputError, match="noise given is not the one"):
        mfinv.load(path, noise=3 * OPERATOR + FREE)
    np.testing.assert_allclose(mfinv.load(path, noise=OPERATOR + FREE).std(GRID), fit.std(GRID))


def test_an_operator_may_be_the_whole_noise():
    exact = invert(SURVEY.with_values(sigma=0), Linear(), PRIOR, noise=OPERATOR)
    plain = invert(SURVEY.with_values(sigma=OPERATOR.diag**0.5), Linear(), PRIOR)
    assert dense.relative_error(exact.mean(GRID), plain.mean(GRID)) < 1e-5
    assert dense.relative_error(exact.std(GRID), plain.std(GRID)) < 1e-5
    assert exact.log_evidence == pytest.approx(plain.log_evidence, abs=1e-3)


def fit_with(noise, **options):
    return invert(SURVEY, Linear(), PRIOR, noise=noise, **options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ContinuumNoise(-1), "0 or more"),
        (lambda: ContinuumNoise(np.nan), "0 or more"),
        (lambda: ContinuumNoise(1, order=0.5), "whole number"),
        (lambda: CorrelatedNoise(np.inf, mfinv.Gaussian(1)), "finite"),
        (lambda: CorrelatedNoise(1, 2.0), "must be a kernel"),
        (lambda: StudentTNoise(0), "nu must be positive"),
        (lambda: FREE + 0.1, "noise must be such as"),
        (lambda: fit_with(ContinuumNoise([1, 2])), "2 rows for 12 sightlines"),
        (lambda: fit_with(StudentTNoise(3), robust=True), "only one shape"),
        (lambda: fit_with(pylops.Identity(7)), r"shape \(480, 480\)"),
        (lambda: fit_with(pylops.Roll(480)), "symmetric and positive"),
        (lambda: fit_with(-1 * OPERATOR), "symmetric and positive"),
        (lambda: fit_with(mfinv.noise.Noise()), "has no covariance"),
        (
            lambda: mfinv.cross_validate(SURVEY, Linear(), PRIOR, noise=OPERATOR),
            "covariance.survey",
        ),
    ],
)
def test_bad_noise_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
