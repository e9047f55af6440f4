import pickle

import dense
import forest_theory as theory
import numpy as np
import pytest

import mfinv
from mfinv import ForestPrior
from mfinv.inference import _thresholds

PRIOR = ForestPrior(theory.REDSHIFT)
FWHM = 250.0
BLUR = FWHM / 2.3548 / theory.KMS_PER_MPC
MODEL = mfinv.Linear(mfinv.Instrument(FWHM))
GRID = mfinv.Grid([1.0, 4.2, 7.5], [2.0, 5.5, 8.0], np.linspace(2, 19, 7))
NOISE = mfinv.ContinuumNoise(0.1) + mfinv.CorrelatedNoise(0.08, mfinv.Gaussian(2.0))


@pytest.fixture(scope="module")
def exact():
    """A ragged survey, and the Cholesky factor of its covariance."""
    rng = np.random.default_rng(0)
    z = [rng.uniform(0, 4) + 0.9 * np.arange(rng.integers(14, 21)) for _ in range(20)]
    sigma, zeros = rng.uniform(0.1, 0.4, (20, 1)), [0 * row for row in z]
    survey = mfinv.Survey.from_arrays(
        rng.uniform(0, 9, (20, 2)), z, zeros, sigma, "delta", theory.KMS_PER_MPC
    )
    seen, line = theory.amplitude("delta", BLUR), survey.sightline
    own = 0.1**2 + 0.08**2 * dense.gaussian(2.0)(survey.z[:, None] - survey.z)
    system = theory.covariance(seen, seen)(survey.points, survey.points)
    factor = np.linalg.cholesky(system + own * (line[:, None] == line) + np.diag(survey.sigma**2))
    return survey.with_values(factor @ rng.standard_normal(len(line))), factor


def mean_and_std(exact, field, points, smoothing=0.0):
    survey, factor = exact
    wanted = theory.amplitude(field, smoothing=smoothing)
    cross = theory.covariance(wanted, theory.amplitude("delta", BLUR))(points, survey.points)
    white = np.linalg.solve(factor, np.column_stack([survey.values, cross.T]))
    variance = theory.table(wanted, wanted, [0], [0]).item() - np.square(white[:, 1:]).sum(axis=0)
    return white[:, 0] @ white[:, 1:], np.sqrt(variance)


@pytest.fixture(scope="module")
def posterior(exact):
    return mfinv.invert(exact[0], MODEL, PRIOR, noise=NOISE)


@pytest.mark.parametrize("smoothing", [0.0, 2.0])
@pytest.mark.parametrize("field", ["delta", "matter", "velocity"])
def test_mean_and_std_are_those_of_dense_algebra(field, smoothing, posterior, exact):
    mean, std = mean_and_std(exact, field, dense.grid_points(GRID), smoothing)
    fit = posterior.smoothed(smoothing) if smoothing else posterior
    assert dense.relative_error(fit.mean(GRID, field).ravel(), mean) < 0.01
    np.testing.assert_allclose(fit.std(GRID, field).ravel(), std, rtol=0.01)


def test_the_default_field_is_sharp_flux_anywhere(posterior, exact):
    points = np.random.default_rng(1).uniform(0, [9, 9, 20], (300, 3))
    mean, std = mean_and_std(exact, "delta", points)
    assert dense.relative_error(posterior.mean(points), mean) < 0.01
    np.testing.assert_allclose(posterior.std(points), std, rtol=0.01)
    at_pixels, _ = mean_and_std(exact, "delta", posterior.survey.points)
    assert dense.relative_error(posterior.on_pixels(), at_pixels) < 0.01


def test_the_evidence_is_that_of_dense_algebra(posterior, exact, monkeypatch):
    survey, factor = exact
    white = np.linalg.solve(factor, survey.values)
    expected = (
        -(white @ white + len(white) * np.log(2 * np.pi)) / 2 - np.log(factor.diagonal()).sum()
    )
    assert posterior.log_evidence == pytest.approx(expected, abs=0.1)
    monkeypatch.setattr(_thresholds, "MOST_EXACT_PIXELS", 0)
    large = mfinv.invert(survey, MODEL, PRIOR, noise=NOISE)
    assert abs(large.log_evidence - expected) < 4 * large.log_evidence_error < 2


@pytest.mark.parametrize("smoothing", [0.0, 2.0])
def test_a_large_surveys_errors_come_from_local_solves(smoothing, exact, monkeypatch):
    monkeypatch.setattr(_thresholds, "MOST_EXACT_PIXELS", 0)
    monkeypatch.setattr(_thresholds, "N_PROBES", 12)
    fit = mfinv.invert(exact[0], MODEL, PRIOR, noise=NOISE)
    errors = (fit.smoothed(smoothing) if smoothing else fit).errors(GRID)
    _, std = mean_and_std(exact, "delta", dense.grid_points(GRID), smoothing)
    assert errors.method == "local solves"
    assert np.sqrt(np.mean((errors.std.ravel() / std - 1) ** 2)) < 0.02


@pytest.mark.parametrize("field", ["delta", "velocity"])
def test_samples_scatter_by_the_errors(field, posterior):
    fit = posterior.smoothed(2.0)
    grid = mfinv.Grid(np.arange(9.0), np.arange(9.0), np.arange(20.0))
    pulls = (fit.sample(grid, 40, 0, field) - fit.mean(grid, field)) / fit.std(grid, field)
    assert pulls.std() == pytest.approx(1, abs=0.06 if field == "delta" else 0.25)


def test_held_out_sightlines_are_predicted_with_honest_errors(exact):
    check = mfinv.cross_validate(exact[0], MODEL, PRIOR, noise=NOISE)
    assert check.reduced_chi2 == pytest.approx(1, abs=0.2)
    assert np.corrcoef(check.prediction, exact[0].values)[0, 1] > 0.1


def test_fits_are_saved_checkpointed_and_pickled(exact, tmp_path):
    prior = ForestPrior(2.4, 0.15, power=theory.flux_power, at_z=5.0)
    fit = mfinv.invert(exact[0], MODEL, prior, noise=NOISE, checkpoint=tmp_path / "progress")
    fit.smoothed(2.0).save(tmp_path / "smooth.h5")
    again = mfinv.invert(exact[0], MODEL, prior, noise=NOISE, checkpoint=tmp_path / "progress")
    expected = fit.smoothed(2.0).mean(GRID, "matter")
    copies = pickle.loads(pickle.dumps(fit)).smoothed(2.0), mfinv.load(tmp_path / "smooth.h5")
    for copy in (again.smoothed(2.0), *copies):
        np.testing.assert_allclose(copy.mean(GRID, "matter"), expected, atol=1e-5)


def mock(truth, n_sightlines, sigma, noise, seed=0):
    """Spectra whose errors are quoted at 0.8 of their size."""
    rng = np.random.default_rng(seed)
    xy, z = rng.uniform(0, 2 * n_sightlines**0.5, (n_sightlines, 2)), np.arange(100.0)
    blank = mfinv.Survey.from_arrays(xy, z, np.zeros((len(xy), len(z))), sigma, "delta")
    system = mfinv.Problem(blank, MODEL, truth, noise).linearise()
    # Colouring white noise by the operator itself relies on none of the prior's own draws.
    values = system.operator @ mfinv.solvers.whiten(
        system.operator, rng.normal(size=blank.n_pixels)
    )
    return blank.with_values(values, 0.8 * sigma)


def test_it_learns_the_bias_the_noise_and_the_sightlines_own_power():
    own = mfinv.CorrelatedNoise(0.15, mfinv.Gaussian(3.0))
    found = mfinv.fit_prior(mock(ForestPrior(2.4, 0.2, 1.0), 50, 0.15, own), MODEL, PRIOR)
    names = "bias", "beta", "own_sigma", "own_length"
    values = [found.values[name] for name in names]
    errors = np.array([found.relative_errors[name] for name in names])
    assert (abs(np.log(np.divide(values, [0.2, 1.0, 0.15, 3.0]))) < 3 * errors).all()
    assert errors[0] < 0.12 and found.noise_scale == pytest.approx(1.25, rel=0.03)
    # Long waves hardly tell a sightline's own power from the forest's, but they fix the sum.
    narrow = found.values["own_sigma"] ** 2 * found.values["own_length"]
    powers = [
        prior.line_power(0.2) + own * np.sqrt(2 * np.pi) * np.exp(-((0.2 * length) ** 2) / 2)
        for prior, own, length in [
            (found.prior, narrow, found.values["own_length"]),
            (ForestPrior(2.4, 0.2, 1.0), 0.15**2 * 3, 3.0),
        ]
    ]
    assert powers[0] == pytest.approx(powers[1], rel=0.15)


def test_poor_data_leave_the_published_values():
    found = mfinv.fit_prior(mock(PRIOR, 2, 3.0, None), MODEL, PRIOR, ["bias", "beta", "noise"])
    assert (found.prior.bias, found.prior.beta) == pytest.approx(
        (theory.BIAS, theory.BETA), rel=0.1
    )
    assert found.posterior.noise is None


def test_a_large_survey_is_learned_from_its_crowded_part(monkeypatch):
    from mfinv.analysis.validation import _part
    from mfinv.parallel import ALONE

    rng = np.random.default_rng(0)
    xy = np.vstack([rng.uniform(0, 500, (200, 2)), rng.uniform(700, 720, (50, 2))])
    survey = mfinv.Survey.from_arrays(xy, np.arange(10.0), np.zeros((250, 10)), 0.1, "delta")
    assert _part.part_to_learn_from(survey, PRIOR, None, ALONE)[0] is survey
    monkeypatch.setattr(_part, "_MOST_PIXELS", 400)
    part, *_ = _part.part_to_learn_from(survey, PRIOR, None, ALONE)
    assert part.n_sightlines == 40 and part.xy.min() > 700


def test_what_it_cannot_describe_is_refused(exact):
    flux = exact[0].with_values(0.8 * (1 + exact[0].values), quantity="flux")
    with pytest.raises(mfinv.InputError, match="describes flux contrast"):
        mfinv.invert(flux, mfinv.LowResolution(0.3), PRIOR)
    with pytest.raises(mfinv.InputError, match="exact constraints"):
        mfinv.invert(exact[0].with_values(sigma=0.0), MODEL, PRIOR)
    separable = mfinv.invert(exact[0], MODEL, mfinv.SeparablePrior(0.2, mfinv.Gaussian(2.0)))
    with pytest.raises(mfinv.InputError, match="errors_of"):
        separable.smoothed(2.0)
    with pytest.raises(mfinv.InputError, match="only a ForestPrior"):
        separable.mean(GRID, "matter")
