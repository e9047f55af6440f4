import argparse
import functools

import dense
import numpy as np
import pytest
from velocity.linear_theory import FIELDS, bundle, points_of, prior_of, survey_on

import mfinv
from mfinv import Linear, Lines, Thermal, invert
from mfinv.analysis.velocity import invert_in_two_steps
from mfinv.cli import _velocity
from mfinv.operators import check_jacobian

LINES = bundle(2, 100, step=0.12, width=2)


@functools.cache
def saturated_survey():
    wide = Lines(LINES.xy, np.arange(-8, 20, 0.04))
    (density,), (velocity,) = prior_of("cdm").draw_jointly([(wide, f) for f in FIELDS], 1, rng=3)
    flux = mfinv.forward(Thermal(1.5), wide.z, density, velocity=velocity, pixels=LINES.z)
    assert flux.min() < 0.01
    sigma = mfinv.flux_noise(flux, 30, 0.02)
    noisy = flux + sigma * np.random.default_rng(0).standard_normal(flux.shape)
    return mfinv.Survey.from_arrays(LINES.xy, LINES.z, noisy, sigma)


@functools.cache
def fitted(velocity):
    return invert(saturated_survey(), Thermal(1.5, velocity=velocity), prior_of("cdm"))


@pytest.mark.parametrize("velocity", ["strong", "floating"])
def test_saturated_lines_are_fitted(velocity):
    assert fitted(velocity).converged
    assert fitted(velocity).reduced_chi2 < 1.2


@pytest.mark.parametrize("velocity", ["strong", "floating"])
def test_the_jacobian_through_the_prior_matches_finite_differences(velocity):
    problem, dual = fitted(velocity)._problem, fitted(velocity)._fit.dual
    jacobian = problem.forward(problem.deviation(dual)).jacobian @ problem.covariance
    check_jacobian(
        lambda u: problem.forward(problem.deviation(u)).prediction, jacobian, dual, 1e-4, 1e-9
    )


@pytest.mark.parametrize("velocity", ["strong", "floating"])
def test_maps_and_saved_fits_agree_with_the_fit(velocity, tmp_path):
    fitted(velocity).save(tmp_path / "fit.h5")
    loaded = mfinv.load(tmp_path / "fit.h5")
    for field in FIELDS:
        found = loaded.mean(points_of(LINES), field)
        assert dense.relative_error(found, fitted(velocity).on_pixels(field)) < 1e-4


def test_only_the_strong_velocity_is_the_most_likely_one_given_the_density():
    long = Lines(LINES.xy, np.arange(-150, 160, 0.3))
    targets = Lines(np.vstack([LINES.xy, [[3, 3]]]), LINES.z)
    errors = {}
    for velocity in ("strong", "floating"):
        known = survey_on(long, fitted(velocity).mean(long), 0)
        likeliest = invert(known, Linear(), prior_of("cdm")).mean(targets, "velocity")
        errors[velocity] = dense.relative_error(
            fitted(velocity).mean(targets, "velocity"), likeliest
        )
    assert errors["strong"] < 0.01
    assert errors["floating"] > 0.05


def test_without_growth_the_fit_is_that_of_gas_at_rest():
    prior = mfinv.PowerSpectrumPrior(prior_of("cdm").power, growth_rate=0)
    moving, resting = (
        invert(saturated_survey(), Thermal(1.5, velocity=v), prior, 1e-7)
        for v in ("floating", None)
    )
    assert dense.relative_error(moving.on_pixels(), resting.on_pixels()) < 0.01


def test_the_second_of_two_steps_holds_the_velocity_and_improves_the_fit():
    steps = invert_in_two_steps(
        saturated_survey(), Thermal(1.5, velocity="strong"), prior_of("cdm")
    )
    assert steps.second.reduced_chi2 < 1.2 < steps.first.reduced_chi2
    np.testing.assert_array_equal(
        steps.second.model.velocity.values, steps.first.on_pixels("velocity")
    )


@pytest.mark.parametrize("velocity", ["strong", "floating"])
def test_the_nyx_skewer_is_fitted_in_redshift_space(data, velocity):
    flux = np.exp(-np.load(data / "nyx-z3" / "skewer" / "tau_red.npy"))[0, 0, ::2]
    sigma = mfinv.flux_noise(flux, 50, 0.01)
    noisy = flux + sigma * np.random.default_rng(0).standard_normal(len(flux))
    z = np.arange(512) * 21.09375 / 512
    survey = mfinv.Survey.from_arrays([0, 0], z, noisy, sigma, kms_per_mpc=113.28)
    prior = _velocity.theory_of(survey, options("--fit-velocity", velocity)).density_prior()
    posterior = invert(survey, Thermal(0.91, 12285, 0.245, velocity), prior)
    assert posterior.converged
    assert posterior.reduced_chi2 < 1.2


def options(*words):
    parser = argparse.ArgumentParser()
    _velocity.add_velocity_arguments(parser)
    return parser.parse_args(words)


def test_the_commands_priors_share_their_velocities_and_make_gas_fall_into_absorbers():
    arguments, survey = options("--fit-velocity", "strong", "--window", "1"), saturated_survey()
    density = _velocity.theory_of(survey, arguments).density_prior(sigma=0.7)
    contrast = _velocity.theory_of(survey, arguments).contrast_prior()
    assert density.sigma_on(survey) == pytest.approx(0.7, rel=1e-4)
    speed = float(density.sigma_on(survey, "velocity"))
    # Today's linear displacements are 5.8 Mpc/h rms, and D f is 0.35 at redshift 2.5.
    assert speed == pytest.approx(5.8 * 0.35 * survey.kms_per_mpc, rel=0.05)
    assert contrast.sigma_on(survey, "velocity") == pytest.approx(speed, rel=1e-3)
    absorber = mfinv.Survey.from_arrays([0, 0], [0.0], [-0.5], 0.1, "delta")
    assert invert(absorber, Linear(), contrast).mean([[0, 0, -2]], "velocity") > 0


def test_options_that_would_do_nothing_are_refused():
    with pytest.raises(mfinv.InputError, match="--window belongs to --fit-velocity"):
        _velocity.check_velocity_arguments(options("--window", "1"))
