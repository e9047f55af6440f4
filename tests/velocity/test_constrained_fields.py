import dense
import numpy as np
import pytest
from velocity.linear_theory import (
    FIELDS,
    SPECTRA,
    bundle,
    covariance_of,
    points_of,
    prior_of,
    survey_on,
)

import mfinv
from mfinv import ConstrainedPrior, Grid, Linear, Lines, invert, simulate
from mfinv.analysis.velocity import quality_factor, velocity_filter
from mfinv.operators import check_covariance
from mfinv.priors import _constrained

GRID = Grid([-1.0, 1.5, 3.0], [0.5, 2.5], np.linspace(-1, 12, 6))


def expected_from(name, points, values, sigma):
    """The mean and standard deviation of both fields on the grid."""
    covariance, targets, n = covariance_of(name), dense.grid_points(GRID), len(points)
    cross = covariance(targets, points)[:, :n]
    gain = np.linalg.solve(covariance(points, points)[:n, :n] + np.diag(sigma**2), cross.T).T
    variance = np.diag(covariance(targets, targets)) - (gain * cross).sum(axis=1)
    return (gain @ values).reshape(2, -1), np.sqrt(variance).reshape(2, -1)


def drawn_at(name, points):
    n = len(points)
    return dense.draw(covariance_of(name)(points, points)[:n, :n], np.random.default_rng(1))


@pytest.mark.parametrize("sigma", [0.0, 0.1])
@pytest.mark.parametrize("name", SPECTRA)
def test_density_and_velocity_match_dense_linear_theory(name, sigma):
    lines = bundle(step=0.8, n_nodes=15)
    values = drawn_at(name, points_of(lines))
    posterior = invert(survey_on(lines, values.reshape(5, -1), sigma), Linear(), prior_of(name))
    means, _ = expected_from(name, points_of(lines), values, np.full(75, sigma))
    for field, mean in zip(FIELDS, means, strict=True):
        assert dense.relative_error(posterior.mean(GRID, field), mean) < 5e-3


def test_ragged_pixels_and_their_errors_match_dense_linear_theory():
    rng = np.random.default_rng(2)
    z = [rng.uniform(0, 11, n) for n in (14, 9, 17)]
    blank = mfinv.Survey.from_arrays(bundle(3).xy, z, z, 0.1, "log_density")
    survey = blank.with_values(drawn_at("cdm", blank.points))
    posterior = invert(survey, Linear(), prior_of("cdm"))
    means, errors = expected_from("cdm", survey.points, survey.values, survey.sigma)
    for field, mean, error in zip(FIELDS, means, errors, strict=True):
        assert dense.relative_error(posterior.mean(GRID, field), mean) < 5e-3
        assert dense.relative_error(posterior.std(GRID, field), error) < 5e-3


def test_gas_falls_towards_an_overdensity():
    lines = Lines([0.0, 0.0], np.arange(-10, 10.1, 0.5))
    posterior = invert(survey_on(lines, np.exp(-(lines.z**2) / 4), 0), Linear(), prior_of("cdm"))
    behind, ahead = posterior.mean([[0, 0, -2], [0, 0, 2]], "velocity")
    assert behind > 10
    assert ahead == pytest.approx(-behind, rel=1e-4)


@pytest.mark.parametrize("is_masked", [False, True])
def test_the_mean_and_every_realisation_pass_through_exact_constraints(is_masked):
    lines, prior = bundle(4, 50, step=0.25), prior_of("gaussian")
    values = prior.draw(lines, rng=0)
    values[1, 10:17] = np.nan if is_masked else values[1, 10:17]
    posterior = invert(survey_on(lines, values, 0), Linear(), prior)
    assert np.nanmax(np.abs(posterior.mean(lines) - values)) < 1e-5
    beside = Lines(np.vstack([lines.xy, [[9, 9]]]), lines.z)
    samples = posterior.sample(beside, 4, rng=1)
    assert np.nanmax(np.abs(samples[:, :4] - values)) < 1e-3
    assert samples[:, 4].std() > 0.3


def test_exact_data_on_a_dense_bundle_take_few_iterations():
    lines, prior = bundle(30, 200, step=0.2), prior_of("cdm")
    posterior = invert(survey_on(lines, prior.draw(lines, rng=0), 0), Linear(), prior)
    assert posterior.cg_iterations[0] < 30


def test_the_filter_is_the_ratio_of_the_1d_spectra():
    k, q = np.arange(0.0025, 2 * np.pi, 0.005)[:, None], np.geomspace(1e-5, 12, 600)
    power = SPECTRA["cdm"](np.hypot(k, q)) * q**2 * np.log(q[1] / q[0]) / (2 * np.pi)
    ratio = (power * 90 * k / (k**2 + q**2)).sum(axis=1) / (power.sum(axis=1) + 0.5 * 0.2**2)
    separation = np.array([-3.0, 0.5, 1.0, 3.0, 10.0])
    expected = -np.sin(separation[:, None] * k.T) @ ratio * 0.005 / np.pi
    found = velocity_filter(prior_of("cdm"), separation, step=0.5, sigma=0.2)
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_quality_rises_with_sightlines_peaks_at_the_centre_and_has_a_best_separation():
    def quality(n, spacing):
        return quality_factor(prior_of("cdm"), simulate.regular_sightlines(1e3, spacing, n))

    assert 1 < quality(1, 2).predicted < quality(3, 2).predicted < quality(5, 2).predicted
    assert quality(5, 2).predicted_by_sightline.argmax() == 12
    assert quality(5, 0.3).predicted < quality(5, 4).predicted > quality(5, 100).predicted


def test_the_predicted_quality_is_measured_on_draws_from_the_prior():
    lines, prior = bundle(6, 4000), prior_of("gaussian")
    (density,), (velocity,) = prior.draw_jointly([(lines, field) for field in FIELDS], 1, rng=0)
    mock = simulate.Mock(survey_on(lines, density, 0), lines.z, density, velocity, density)
    quality = quality_factor(prior, mock)
    assert quality.predicted > 1.3
    assert quality.measured == pytest.approx(quality.predicted, rel=0.06)


@pytest.mark.parametrize("most_factorised", [3000, 5])
def test_point_constraints_act_as_more_data(most_factorised, monkeypatch):
    monkeypatch.setattr(_constrained, "_MOST_FACTORISED", most_factorised)
    lines, extra = bundle(2, 12, step=1), np.random.default_rng(3).uniform(0, [4, 4, 11], (9, 3))
    points = np.vstack([points_of(lines), extra])
    values, sigma = drawn_at("cdm", points), np.repeat([0.1, 0.3], [24, 9])
    prior = ConstrainedPrior(prior_of("cdm"), extra, values[24:], 0.3)
    posterior = invert(survey_on(lines, values[:24].reshape(2, 12), 0.1), Linear(), prior)
    means, errors = expected_from("cdm", points, values, sigma)
    for field, mean, error in zip(FIELDS, means, errors, strict=True):
        assert dense.relative_error(posterior.mean(GRID, field), mean) < 5e-3
        if most_factorised > 9:
            assert dense.relative_error(posterior.std(GRID, field), error) < 5e-3


def test_draws_of_a_constrained_prior_pass_through_a_map_of_exact_points():
    base = mfinv.SeparablePrior(1.0, mfinv.Exponential(2), mfinv.Gaussian(1.5), mean=0.4)
    values = np.random.default_rng(0).standard_normal(GRID.shape)
    values[0, 0, 0] = np.nan
    prior = ConstrainedPrior(base, GRID, values)
    draws = prior.draw(Lines(GRID.xy, GRID.z), 300, rng=0).reshape(300, *GRID.shape)
    assert np.nanmax(np.abs(draws - values)) < 1e-4
    expected = prior.sigma_on(Lines(GRID.xy[0], GRID.z[:1])).item()
    assert draws[:, 0, 0, 0].std() == pytest.approx(expected, rel=0.15)
    check_covariance(prior.covariance(bundle(3, 10)))


@pytest.mark.parametrize(
    ("points", "values", "sigma", "complaint"),
    [
        ([[0, 0]], [1], 0, "shape"),
        ([[0, 0, 0]], [1], -1, "negative"),
        ([[0, 0, 0]], [np.nan], 1, "no point"),
        ([[0, 0, 0], [0, 0, 0]], [1, 2], 0, "repeated"),
    ],
)
def test_impossible_constraints_are_refused(points, values, sigma, complaint):
    with pytest.raises(mfinv.InputError, match=complaint):
        ConstrainedPrior(prior_of("cdm"), points, values, sigma)


def test_a_fit_with_a_function_for_its_spectrum_is_saved_whole(tmp_path):
    spectrum = mfinv.PowerSpectrumPrior(SPECTRA["gaussian"], lambda k: 1 / (1 + k), 0.2, kaiser=1)
    prior, lines = ConstrainedPrior(spectrum, [[1, 1, 1]], [2.0], 0.1), bundle()
    posterior = invert(survey_on(lines, spectrum.draw(lines, rng=0), 0.1), Linear(), prior)
    posterior.save(tmp_path / "fit.h5")
    loaded = mfinv.load(tmp_path / "fit.h5")
    np.testing.assert_array_equal(loaded.mean(GRID, "velocity"), posterior.mean(GRID, "velocity"))
