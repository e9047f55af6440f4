import dataclasses

import numpy as np
import pytest

import mfinv
from mfinv import fit_equation_of_state
from mfinv.analysis.eos import Estimate, Skewers
from mfinv.analysis.eos._calibration import unlike_the_mocks
from mfinv.analysis.eos._estimate import with_physical_range
from mfinv.analysis.eos._search import Sample, find_peak


@pytest.fixture(scope="module")
def fit(mock):
    return fit_equation_of_state(mock(1200), amplitude=0.7)


def test_the_peak_finds_the_gas_and_its_prior(fit):
    miss = fit.peak.mean - [np.log(1e4), 0.2]
    assert fit.converged and miss @ np.linalg.solve(fit.peak.covariance, miss) < 6
    assert (np.sqrt(np.diag(fit.peak.covariance)) < [0.15, 0.08]).all()
    prior = fit.posterior.prior
    assert prior.sigma == pytest.approx(0.8, abs=0.15)
    assert prior.mean == pytest.approx(-0.5, abs=0.3)
    assert 0.6 < prior.along.length < 1.6
    assert fit.posterior.model.temperature == pytest.approx(fit.peak.temperature.value)


def test_the_evidence_falls_away_from_the_peak_no_slower_than_the_interval_says(fit):
    best, pivot = fit.posterior, fit.peak.temperature_at(fit.peak.pivot_density)
    for factor in (pivot.low / pivot.value, pivot.high / pivot.value):
        model = dataclasses.replace(best.model, temperature=best.model.temperature * factor**3)
        other = mfinv.invert(best.survey, model, best.prior, 1e-4, start=best)
        assert 3 < best.log_evidence - other.log_evidence < 30


def test_metal_lines_move_a_robust_fit_by_less_than_the_interval(mock, fit):
    survey, rng = mock(1200), np.random.default_rng(1)
    x = 100 * (survey.z[:, None] - rng.choice(survey.z, 8)) / rng.uniform(3, 7, 8)
    passed = np.exp(-np.exp(-(x**2)) @ rng.uniform(0.2, 2, 8))
    values = rng.normal(survey.values * passed, survey.sigma * np.sqrt(1 - passed**2))
    clean, dirty = (
        fit_equation_of_state(each, fit.held.prior, 0.7, beta=0.2, robust=True)
        for each in (survey, survey.with_values(values))
    )
    interval = fit.peak.temperature.high - fit.peak.temperature.value
    assert abs(dirty.peak.temperature.value - clean.peak.temperature.value) < interval
    assert dirty.masked[passed < 0.5].mean() > 0.5 and dirty.masked.mean() < 0.2
    assert not clean.masked.any()
    assert clean.peak.beta.low == clean.calibrated.beta.high == 0.2 and "held" in repr(clean)


@pytest.mark.xfail(
    raises=AssertionError, strict=True, reason="the built-in calibration makes Nyx 25% too hot"
)
def test_the_calibration_recovers_hydrodynamic_gas_that_the_peak_misses(data):
    folder = data / "nyx-z3"
    flux = np.exp(
        [-np.load(folder / part / "tau_red.npy")[0, 0, ::2] for part in ("skewer", "bundle")]
    )
    sigma, z = mfinv.flux_noise(flux, 50), np.arange(512) * 21.09375 / 512
    noisy = np.random.default_rng(0).normal(flux, sigma)
    survey = mfinv.Survey.from_arrays([[0, 0], [9, 0]], z, noisy, sigma, kms_per_mpc=113.28)
    fit = fit_equation_of_state(survey, amplitude=0.91, beta=0.245)
    assert fit.peak.temperature.high < 0.8 * 12285 and 12285 in fit.calibrated.temperature


@pytest.mark.parametrize(
    ("change", "caveat"),
    [
        ({}, ""),
        ({"instrument": mfinv.Instrument(30)}, "not resolved"),
        ({"velocity": 1.0}, "velocities"),
        ({"temperature": 5e4}, "temperature is outside"),
        ({"along": mfinv.Gaussian(0.5)}, "not exponential"),
        ({"snr": 5}, "noise"),
        ({"n_pixels": 100}, "cover under"),
    ],
)
def test_data_unlike_the_mocks_get_no_calibration(mock, change, caveat):
    survey = mock(change.pop("n_pixels", 450), snr=change.pop("snr", 50))
    prior = mfinv.SeparablePrior(1, change.pop("along", mfinv.Exponential(1)))
    found = unlike_the_mocks(mfinv.invert(survey, mfinv.Thermal(0.7, **change), prior, 0.1))
    assert caveat in found and bool(found) == bool(caveat)


def test_the_number_of_threads_changes_nothing(mock):
    fits = []
    for n_threads in (1, 3):
        mfinv.set_threads(n_threads)
        fits.append(fit_equation_of_state(mock(120), beta=0.2))
    mfinv.set_threads(None)
    np.testing.assert_array_equal(fits[0].peak.covariance, fits[1].peak.covariance)
    assert fits[0].calibrated is None and "none, since the spectra cover under" in repr(fits[0])


@pytest.mark.parametrize("jumps", [0, 0.2])
def test_the_climb_measures_a_tilted_gaussian_through_jumps(jumps):
    covariance, top = np.array([[4, 0.18, 0], [0.18, 0.01, 0], [0, 0, 1]]), np.array([9, -0.2, 5])

    def evaluate(x, state):
        value = -(x - top) @ np.linalg.solve(covariance, x - top) / 2
        return Sample(x, value + jumps * np.sign(np.sin(300 * x.sum())), state)

    peak = find_peak(evaluate, evaluate(np.zeros(3), None), np.eye(3), np.full(3, 4.0))
    errors = np.sqrt(np.diag(covariance))
    assert peak.found and (abs(peak.sample.x - top) / errors < 1e-9 + 1.5 * jumps).all()
    np.testing.assert_allclose(np.sqrt(np.diag(peak.covariance)), errors, rtol=1e-9 + 1.5 * jumps)


def test_a_slope_has_no_peak():
    def evaluate(x, state):
        return Sample(x, x.sum(), state)

    assert not find_peak(evaluate, evaluate(np.zeros(2), None), np.eye(2), np.ones(2)).found


def test_an_estimate_is_tightest_at_its_pivot():
    # ln T at ρ = e is known to 0.05, and β independently to 0.1.
    estimate = Estimate(np.array([np.log(1e4), 0.2]), np.array([[0.0425, -0.02], [-0.02, 0.01]]))
    at_pivot = estimate.temperature_at(estimate.pivot_density)
    assert estimate.pivot_density == pytest.approx(np.e)
    assert np.log([at_pivot.low / 1e4, at_pivot.high / 1e4]) == pytest.approx([0.35, 0.45])
    assert repr(estimate) == "Estimate(T̄ = 10,000 (8,140 to 12,290) K, β = 0.200 (0.100 to 0.300))"
    assert 0.29 in estimate.beta and 0.31 not in estimate.beta and float(estimate.beta) == 0.2


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"amplitude": 0}, "amplitude must be positive"),
        ({"beta": 1.5}, "beta must lie"),
        ({"velocity": np.zeros(7)}, "velocity has shape"),
        ({"velocity": "strong"}, "given, not fitted"),
        ({"skewers": "hot.npz"}, "read_skewers"),
        ({"skewers": Skewers(np.ones((5, 99)), 5, 1e4, 0.2)}, "5 skewers cannot make 12 mocks"),
        ({"prior": 0.7}, "must be a SeparablePrior"),
        ({"prior": mfinv.SeparablePrior(np.ones(20), mfinv.Exponential(1))}, "one sigma"),
        ({"values": 1.02}, "sets no amplitude"),
        ({"quantity": "delta"}, "convert it to flux"),
    ],
)
def test_bad_input_is_refused(mock, options, complaint):
    survey = mock(20).with_values(options.pop("values", None), None, options.pop("quantity", None))
    with pytest.raises(mfinv.InputError, match=complaint):
        fit_equation_of_state(survey, **options)


def test_metal_lines_do_not_make_a_real_forest_cold(data):
    survey = mfinv.read(data / "spectra" / "q0002m422.txt.gz", wavelength=(4215, 4275))
    fit = fit_equation_of_state(survey, amplitude=0.6, beta=0.2, robust=True)
    metal = np.abs(survey.frame.wavelength(survey.z) - 4227.6) < 0.2
    assert fit.masked[metal].all() and fit.masked.mean() < 0.2
    assert 8e3 < fit.peak.temperature.value < 2.5e4


@pytest.mark.parametrize(
    ("beta", "is_flagged", "is_widened"),
    [(0.1, False, False), (-0.02, True, False), (-0.42, True, True), (0.6, True, True)],
)
def test_an_unphysical_beta_is_flagged_and_its_interval_holds_the_physical_ones(
    beta, is_flagged, is_widened
):
    raw = Estimate(np.array([10, beta]), np.array([[0.0061, -0.0018], [-0.0018, 0.0009]]))
    peak = with_physical_range(raw)
    assert ("photoionised" in repr(peak)) == bool(peak.caveat) == is_flagged
    assert (0 in peak.beta and 0.31 in peak.beta) == is_widened
    pivots = [each.temperature_at(each.pivot_density).high for each in (raw, peak)]
    assert peak.beta.value == beta and pivots[0] == pytest.approx(pivots[1])


def test_moving_gas_gets_no_tight_unphysical_peak_and_the_default_amplitude_its_error():
    box = mfinv.simulate.particle_mesh((16, 16, 192), (2, 2, 24), redshift=4.5, rng=0)
    options = {"snr": 50, "pixel": 6 / box.kms_per_mpc, "peculiar_velocities": True, "rng": 0}
    mock = mfinv.simulate.observe(box, mfinv.Thermal(0.5, 12e3, 0.25), [[1, 1]], **options)
    fit = fit_equation_of_state(mock.survey)
    assert fit.peak.beta.value < 0 and 0.25 in fit.peak.beta and "no measurement" in repr(fit)
    assert fit.amplitude.value == fit.held.model.amplitude and 0.5 in fit.amplitude


def test_a_damped_line_is_kept_out_of_the_fit(mock):
    survey = mock(900)
    passed = np.exp(-np.square(400 / (100 * survey.z - 1501)))
    noise = np.random.default_rng(0).normal(0, survey.sigma * np.sqrt(1 - passed**2))
    with pytest.warns(mfinv.MfinvWarning, match="found 1 damped"):
        fit = fit_equation_of_state(survey.with_values(survey.values * passed + noise), beta=0.2)
    assert fit.masked[passed < 0.7].all() and not fit.masked[passed > 0.9].any()
    assert fit.held.survey.values.mean() == pytest.approx(survey.values[~fit.masked].mean(), 0.03)
