import h5py
import numpy as np
import pytest
from astropy import constants, cosmology

import mfinv
from mfinv.analysis.eos import Calibration, EquationOfState, Estimate, Measurement, Scan, Skewers
from mfinv.analysis.eos._calibration import MockFit, calibrate, from_mocks
from mfinv.analysis.eos._skewers import mocks_like
from mfinv.io import read_skewers

DEFAULT = Calibration(np.log([0.6, 4.0]), np.diag([0, 0.3**2]), 1.5, "")


def held_fit(temperature, beta, amplitude, miss=0.0, factor=0.7, depth=2.0):
    """What a fit at β = 0.2 finds if it sees a fixed share of the temperature at one depth."""
    density = (depth / amplitude) ** (1 / 1.72)
    found = factor * temperature * density ** (2 * beta - 0.4)
    return Estimate(np.array([np.log(found) + miss, 0.2]), np.diag([0.03**2, 0]))


def test_mocks_of_several_histories_give_the_factor_the_pivot_and_the_scatter():
    rng = np.random.default_rng(0)
    histories = rng.uniform([7e3, 0, 0.2], [2e4, 0.31, 1], (40, 3)).tolist()
    fits = [MockFit(held_fit(*each, rng.normal(0, 0.06)), *each) for each in 5 * histories]
    found = from_mocks(fits, DEFAULT)
    assert found.factor.value == pytest.approx(0.7, rel=0.02)
    assert found.pivot_depth.value == pytest.approx(2, rel=0.15)
    assert found.scatter == pytest.approx(2, rel=0.15) and "built-in" not in repr(found)


def test_one_history_keeps_the_default_pivot_and_is_exact_for_gas_like_itself():
    found = from_mocks(4 * [MockFit(held_fit(1e4, 0.3, 0.5), 1e4, 0.3, 0.5)], DEFAULT)
    assert found.pivot_depth.value == pytest.approx(4) and "built-in" in repr(found)
    estimate = calibrate(held_fit(2e4, 0.3, 0.5), found, Measurement(0.5, 0.5, 0.5), 0.3)
    assert estimate.temperature.value == pytest.approx(2e4)


def test_the_amplitude_and_beta_move_and_widen_all_but_the_temperature_at_the_pivot():
    def estimate(amplitude, error, beta):
        # The fit knows only optical depth, so another amplitude relabels its densities.
        held = held_fit(1e4 * amplitude ** (0.4 / 1.72), 0.2, amplitude)
        interval = Measurement(amplitude, amplitude / error, amplitude * error)
        return calibrate(held, DEFAULT, interval, beta)

    known, guessed, steep = estimate(0.5, 1, None), estimate(1, 2, None), estimate(0.5, 1, 0.3)
    assert vars(guessed.pivot.temperature) == pytest.approx(vars(known.pivot.temperature))
    assert guessed.pivot.density.high == pytest.approx(known.pivot_density)
    assert known.pivot.density.low == known.pivot.density.high == steep.pivot_density
    at_pivot = known.temperature_at(known.pivot_density)
    assert vars(at_pivot) == pytest.approx(vars(known.pivot.temperature))
    assert steep.temperature.value == pytest.approx(at_pivot.value / known.pivot_density**0.6)
    assert known.temperature.high / known.temperature.value > 1.1 * at_pivot.high / at_pivot.value


def test_the_pictures_band_is_narrowest_at_the_pivot():
    estimate = calibrate(held_fit(1e4, 0.2, 0.5), DEFAULT, Measurement(0.5, 0.3, 0.8), None)
    fit = EquationOfState(estimate, estimate, None, None, None, True, "")
    scan = Scan(np.array([1e4]), np.array([0.2]), *np.ones((2, 1, 1)), *np.ones((2, 1, 1), bool))
    band = mfinv.plot.equation_of_state(scan, fit).axes[-1].collections[0]
    density, temperature = band.get_paths()[0].vertices.T
    narrowest = min(density, key=lambda each: np.ptp(np.log(temperature[density == each])))
    assert narrowest == pytest.approx(estimate.pivot_density, rel=0.03)


def test_a_mock_has_the_surveys_pixels_mean_flux_noise_and_resolution():
    def lines(u, scale=1):
        return scale * np.exp(-np.square((u % 200 - 100) / 20))

    instrument, fine = mfinv.Instrument(12.0), np.arange(0, 4000, 0.25)
    u = np.delete(np.arange(0, 4000, 2.5), np.s_[800:880])
    sharp = np.exp(-lines(fine, 0.5))
    flux = mfinv.forward(mfinv.Linear(instrument), fine / 100, sharp, pixels=u / 100)
    survey = mfinv.Survey.from_arrays([0, 0], u / 100, flux, 1e-4 * (1 + flux))
    cells = lines(np.arange(0.125, 4200, 0.25) - 4).reshape(-1, 32).mean(axis=1)
    gas = Skewers(np.tile(cells, (2, 1)), 8.0, 1e4, 0.2, amplitude=1.0)
    (scaled, mock), _ = mocks_like(survey, instrument, [gas], 2, np.random.default_rng(0))
    assert scaled.amplitude == pytest.approx(0.5, rel=0.01)
    np.testing.assert_allclose(mock.z[: len(u)], survey.z)
    np.testing.assert_allclose(mock.values[: len(u)], flux, atol=0.003)
    np.testing.assert_allclose(mock.sigma[: len(u)], survey.sigma, rtol=0.03)


def test_own_skewers_of_gas_at_rest_find_that_it_needs_no_correction(mock, prior):
    z = np.arange(480) * 0.05
    gas = prior.draw(mfinv.Lines(np.arange(8).reshape(4, 2), z), rng=5)
    tau = mfinv.forward(mfinv.Thermal(0.7, 1.5e4, 0.2), z, gas, quantity="optical_depth")
    skewers = Skewers(3 * tau, 5.0, 1.5e4, 0.2, amplitude=2.1)
    fit = mfinv.fit_equation_of_state(mock(450), beta=0.2, skewers=skewers, n_mocks=4)
    assert fit.calibration.factor.value == pytest.approx(1, abs=0.15)
    assert fit.amplitude.value == pytest.approx(0.7, rel=0.4)
    pivot = fit.calibrated.pivot
    assert pivot.temperature.value == pytest.approx(1e4 * pivot.density.value**0.4, rel=0.25)


def test_two_skewers_of_another_simulation_agree_and_beta_leaves_the_pivot_alone(data):
    def pivot_of(part, beta):
        flux = np.exp(-np.load(data / "nyx-z3" / part / "tau_red.npy")[0, 0, ::2].astype(float))
        sigma, z = mfinv.flux_noise(flux, 50), np.arange(512) * 21.09375 / 512
        noisy = np.random.default_rng(0).normal(flux, sigma)
        survey = mfinv.Survey.from_arrays([0, 0], z, noisy, sigma, kms_per_mpc=113.28)
        fit = mfinv.fit_equation_of_state(survey, amplitude=0.91, beta=beta, robust=True)
        assert fit.held.model.beta == beta
        return fit.calibrated

    one, flat = pivot_of("skewer", 0.245), pivot_of("skewer", 0.0)
    assert flat.pivot.temperature.value == pytest.approx(one.pivot.temperature.value, rel=0.06)
    assert 12285 in one.temperature
    # The other is too hot by two errors, but their intervals meet.
    assert one.temperature.value < pivot_of("bundle", 0.245).temperature.low < one.temperature.high


def test_a_hydrodynamic_history_is_right_at_the_pivot(data):
    gas = np.load(data / "hydro" / "cool.npz")
    flux, scale = np.exp(-gas["tau"][2:4].astype(float)), float(gas["kms_per_mpc"])
    sigma, z = mfinv.flux_noise(flux, 50), np.arange(512) * gas["kms_per_cell"] / scale
    noisy = np.random.default_rng(0).normal(flux, sigma)
    survey = mfinv.Survey.from_arrays([[0, 0], [9, 0]], z, noisy, sigma, kms_per_mpc=scale)
    fit = mfinv.fit_equation_of_state(survey, amplitude=float(gas["amplitude"]), beta=0.2)
    pivot = fit.calibrated.pivot
    truth = gas["mean_temperature"] * pivot.density.value ** (2 * gas["beta"])
    assert (
        pivot.temperature.value == pytest.approx(truth, rel=0.2) and 2.5 < pivot.density.value < 4
    )


@pytest.fixture
def cells():
    """Gas with T̄ = 12,000 K and β = 0.25, a twentieth of it shocked."""
    rng = np.random.default_rng(0)
    density = np.exp(rng.normal(size=(8, 500)))
    temperature = 1.2e4 * density**0.5 * np.where(rng.random(density.shape) < 0.05, 100, 1)
    return {"tau": density, "density": density, "temperature": temperature}


def test_the_plain_format_is_read_from_npz_and_hdf5(tmp_path, cells):
    np.savez(tmp_path / "a.npz", kms_per_cell=5, **cells)
    fitted = read_skewers(tmp_path / "a.npz")
    assert (fitted.mean_temperature, fitted.beta) == pytest.approx((1.2e4, 0.25), rel=0.02)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(cells)
        file.attrs.update(kms_per_cell=5, mean_temperature=9e3, beta=0.1, amplitude=0.4)
    stated = read_skewers(tmp_path / "a.h5", beta=0.3)
    assert (stated.mean_temperature, stated.beta, stated.amplitude) == (9e3, 0.3, 0.4)
    np.testing.assert_array_equal(stated.tau, cells["tau"])


@pytest.mark.parametrize("ion", [1, -1, None])
def test_fake_spectras_units_are_converted(tmp_path, cells, ion):
    universe = cosmology.FlatLambdaCDM(H0=70, Om0=0.3, Ob0=0.05)
    hydrogen = 0.76 * 0.05 * 4**3 * (universe.critical_density0 / constants.m_p).cgs.value
    cell = 20 / 0.7 / 4 / 500  # physical Mpc
    with h5py.File(tmp_path / "spectra.hdf5", "w") as file:
        header = file.create_group("Header").attrs
        header.update(redshift=3, box=2e4, hubble=0.7, omegam=0.3, omegal=0.7, omegab=0.05)
        file["spectra/cofm"], file["tau/H/1/1215"] = np.zeros((8, 3)), cells["tau"]
        file["density_weight_density/H/1"] = hydrogen * cells["density"]
        file["colden/H/-1"] = hydrogen * cells["density"] * cell * 3.0857e24
        file[f"temperature/H/{ion}"] = cells["temperature"]
    if ion is None:
        with pytest.raises(mfinv.InputError, match=r"spectra\.hdf5: .*get_temp"):
            read_skewers(tmp_path / "spectra.hdf5")
        return
    gas = read_skewers(tmp_path / "spectra.hdf5")
    assert gas.kms_per_cell == pytest.approx(universe.H(3).value * cell)
    assert (gas.mean_temperature, gas.beta) == pytest.approx((1.2e4, 0.25), rel=0.02)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"kms_per_cell": None}, "no kms_per_cell"),
        ({"kms_per_cell": 70}, "resolve no lines"),
        ({"tau": -np.ones((2, 99))}, "none negative"),
        ({"tau": np.full((2, 99), np.nan)}, "tau"),
        ({"tau": np.ones((99, 2))}, "10 km/s long"),
        ({"tau": np.array([{}])}, "not a readable"),
        ({"mean_temperature": 4.1}, "must be 1,000 to"),
        ({"beta": 1.5}, "γ is 1"),
        ({"beta": None}, "neither mean_temperature and beta"),
        ({"beta": None, "density": np.full(99, 1e-5), "temperature": np.ones(99)}, "of the mean"),
    ],
)
def test_bad_skewers_are_refused_by_name(tmp_path, change, complaint):
    arrays = {"tau": np.ones((2, 99)), "kms_per_cell": 5, "mean_temperature": 1e4, "beta": 0.2}
    kept = {name: value for name, value in (arrays | change).items() if value is not None}
    np.savez(tmp_path / "bad.npz", **kept)
    with pytest.raises(mfinv.InputError, match=rf"bad\.npz: .*{complaint}"):
        read_skewers(tmp_path / "bad.npz")
