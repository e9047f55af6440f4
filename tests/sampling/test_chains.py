"""Chains against posteriors that are known: by dense algebra, and by quadrature."""

import dataclasses
import re

import numpy as np
import pytest
from scipy import stats

import mfinv
from mfinv.inference import prior_ensemble
from mfinv.inference.sampling._chains import Run
from mfinv.inference.sampling._space import DataTerm
from mfinv.inference.sampling._verdict import judge
from mfinv.models import Response

PRIOR = mfinv.SeparablePrior(0.8, mfinv.Gaussian(1.5), mfinv.Gaussian(2.0), mean=0.3)
XY, Z = np.array([[0.0, 0.0], [1.5, 0.5], [0.0, 3.0]]), np.arange(8.0)


class Unannounced:
    """Linear, without saying so, so that chains must run."""

    def respond(self, field, survey):
        return Response(field, np.ones_like(field))


def covariance(a, b):
    gap = a[:, None] - b
    return 0.64 * np.exp(-(gap[..., :2] ** 2).sum(-1) / 8 - gap[..., 2] ** 2 / 4.5)


@pytest.fixture(scope="module")
def survey():
    values = np.random.default_rng(0).normal(0.3, 0.7, (3, 8))
    return mfinv.Survey.from_arrays(XY, Z, values, [[0.3], [0.5], [0.4]], "delta")


@pytest.fixture(scope="module", params=[Unannounced(), mfinv.Linear()], ids=["chains", "exact"])
def linear(request, survey):
    return mfinv.sample_posterior(survey, request.param, PRIOR, mfinv.ContinuumNoise(0.3))


@pytest.mark.parametrize("shift", [(0, 0, 0), (0.7, -0.6, 0.4)], ids=["on lines", "between them"])
def test_a_linear_model_gives_the_exact_mean_and_covariance(linear, survey, shift):
    points, line = survey.points[::-3] + shift, survey.sightline
    noise = np.diag(survey.sigma**2) + 0.09 * (line[:, None] == line)
    cross = covariance(points, survey.points)
    gain = cross @ np.linalg.inv(covariance(survey.points, survey.points) + noise)
    mean, exact = 0.3 + gain @ (survey.values - 0.3), covariance(points, points) - gain @ cross.T
    std, samples = np.sqrt(np.diag(exact)), linear.sample(points, 400, rng=1)
    assert linear.converged
    for found in (linear.mean(points), samples.mean(axis=0)):
        assert abs((found - mean) / std).max() < 3.5 / np.sqrt(400)
    assert abs((np.cov(samples.T) - exact) / np.outer(std, std)).max() < 3.5 * np.sqrt(2 / 400)
    assert np.mean(linear.std(points) / std) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("noise", [None, mfinv.StudentTNoise(3)])
def test_the_bias_of_the_step_is_small_in_saturated_and_empty_pixels(noise):
    """So many pixels are alike that the sampling error is a small part of each bound."""
    flux, n = np.array([0.0, 0.5, 1.0]), 400
    xy = np.column_stack([np.arange(n), np.zeros(n)])
    survey = mfinv.Survey.from_arrays(xy, [0, 100, 200], np.tile(flux, (n, 1)), 0.1)
    prior = mfinv.SeparablePrior(1.0, mfinv.Exponential(1.0), None)
    model = mfinv.LowResolution(0.5)
    options = {"n_chains": 2, "n_effective": 100, "step": 100}
    ensemble = mfinv.sample_posterior(survey, model, prior, noise, **options)
    samples = ensemble.sample(mfinv.Lines(xy, [0, 100, 200]), ensemble.n_draws).reshape(-1, 3)

    x = np.linspace(-6, 6, 2001)[:, None]
    residual = (flux - np.exp(-0.5 * np.exp(1.7 * x))) / 0.1
    weight = stats.norm.pdf(x) * (stats.t(3) if noise else stats.norm).pdf(residual)
    mean = (weight * x).sum(0) / weight.sum(0)
    std = np.sqrt((weight * (x - mean) ** 2).sum(0) / weight.sum(0))
    assert abs((samples.mean(0) - mean) / std).max() < 0.03
    np.testing.assert_allclose(samples.var(0), std**2, rtol=0.05)
    for share in (0.025, 0.16, 0.84, 0.975):
        quantiles = x[(weight.cumsum(0) / weight.sum(0) > share).argmax(0), 0]
        np.testing.assert_allclose((samples < quantiles).mean(0), share, atol=0.015)


def test_relative_errors_of_the_continuum_have_their_exact_likelihood():
    rng = np.random.default_rng(0)
    survey = mfinv.Survey.from_arrays(XY, Z, rng.random((3, 8)), 0.1)
    noise = mfinv.ContinuumNoise(0.2, order=1)
    misfit = DataTerm(mfinv.Problem(survey, mfinv.LowResolution(0.5), PRIOR, noise))
    continuum = noise.covariance(survey).todense()

    def exact(flux, scale):
        total = scale**2 * (0.01 * np.eye(24) + np.outer(flux, flux) * continuum)
        return -stats.multivariate_normal(flux, total).logpdf(survey.values)

    a, b, nudge = rng.random(24), rng.random(24), 1e-6 * rng.normal(size=24)
    found = misfit(a, 1.3)
    assert found.value - misfit(b).value == pytest.approx(exact(a, 1.3) - exact(b, 1))
    assert 2 * found.pull @ nudge == pytest.approx(exact(a - nudge, 1.3) - exact(a + nudge, 1.3))
    slope = (exact(a, 1.3 * np.exp(-1e-6)) - exact(a, 1.3 * np.exp(1e-6))) / 2e-6
    assert found.pull_on_scale == pytest.approx(slope)


def test_chains_that_sit_in_different_modes_say_so(survey):
    class Square:
        def respond(self, field, survey):
            return Response(field**2, 2 * field)

    bright = survey.with_values(np.ones(24), 0.1)
    prior = dataclasses.replace(PRIOR, mean=0.0)
    with pytest.warns(mfinv.ConvergenceWarning, match="disagree on log_density"):
        ensemble = mfinv.sample_posterior(bright, Square(), prior, n_chains=6, max_steps=300)
    assert not ensemble.converged
    assert ensemble.diagnostics["log_density"].rhat > 1.2


def test_the_verdict_names_every_fault_and_the_worst_first():
    gaps = {"delta": 3.0, "density": 1.0, "initial": 0.0, "velocity": 2.0, "exponent": 2.5}
    names = [name for name in gaps for _ in range(1 if name == "exponent" else 5)]
    probes = np.random.default_rng(0).normal(size=(100, 2, len(names)))
    probes[:, 0] += [gaps[name] for name in names]
    run = Run(0, (None, None), 1, 0, draws=tuple(probes), probes=tuple(probes), probe_names=names)
    message = judge(run, n_effective=1000).message
    assert re.findall("|".join(gaps), message) == sorted(gaps, key=gaps.get, reverse=True)
    assert "independent draws of initial" in message
    assert "--" not in message


def test_draws_of_the_prior_have_its_mean_and_width(linear, survey):
    samples = prior_ensemble(linear, 300).sample(survey.points, 300, rng=0)
    assert (samples.mean(), samples.std()) == pytest.approx((0.3, 0.8), abs=0.07)


@pytest.mark.filterwarnings("ignore::mfinv.ConvergenceWarning")
@pytest.mark.parametrize(
    "noise", [None, mfinv.CorrelatedNoise(0.02, mfinv.Gaussian(0.2)) + mfinv.ContinuumNoise(0.05)]
)
def test_a_short_run_with_a_floating_velocity_gives_every_field_and_no_claim(noise):
    prior = mfinv.PowerSpectrumPrior(lambda k: 20 * k * np.exp(-((0.5 * k) ** 2)))
    survey = mfinv.Survey.from_arrays([0, 0], Z / 10, np.linspace(0.2, 0.9, 8), 0.1)
    model = mfinv.Thermal(0.3, velocity="floating")
    ensemble = mfinv.sample_posterior(survey, model, prior, noise, n_chains=2, max_steps=40)
    assert not ensemble.converged
    assert "has not converged" in ensemble.message
    density, temperature = (
        ensemble.sample(survey.points, 2, 3, field) for field in ("log_density", "temperature")
    )
    np.testing.assert_allclose(temperature, model.temperature_of(density))
    assert (ensemble.std(survey.points, "velocity") > 1).all()
