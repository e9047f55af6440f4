import dense
import numpy as np
import pytest
from astropy import units
from hypothesis import example, given, strategies as st
from scipy.special import voigt_profile

import mfinv
from mfinv import Instrument, Thermal
from mfinv.models import bind
from mfinv.operators import check_adjoint, check_jacobian

Z = np.arange(200) * 0.05  # 5 km/s apart


def depth(model, log_density, z=Z, **options):
    return mfinv.forward(model, z, log_density, quantity="optical_depth", **options)


def lumpy(z):
    return np.sin(2 * np.pi * 0.3 * z) + 0.8 * np.cos(2 * np.pi * 0.7 * z) - 0.3


def brute_force(model, gas, velocity, pixels, damping=0.0):
    """Equation (6) for functions of z, with SciPy's Voigt profile and nodes 0.2 km/s apart."""
    z = np.arange(-5, 15, 0.002)
    b = 13 * np.sqrt(model.temperature / 1e4) * np.exp(model.beta * gas(z))
    lines = voigt_profile(100 * (pixels[:, None] - z) - velocity(z), b / 2**0.5, damping)
    return lines @ (0.2 * model.amplitude * np.exp((2 - 1.4 * model.beta) * gas(z)))


@pytest.mark.parametrize("temperature", [30, 1e4, 1e6])
@pytest.mark.parametrize(("beta", "density"), [(0.2, 1), (0, 0.1), (0.4, 1e3), (-0.3, 0.01)])
def test_uniform_gas_has_the_depth_of_the_power_law(temperature, beta, density):
    found = depth(Thermal(0.3, temperature, beta), np.full(40, np.log(density)), Z[:40])
    np.testing.assert_allclose(found, 0.3 * density ** (2 - 1.4 * beta), rtol=2e-4)


@pytest.mark.parametrize("temperature", [100, 1e4, 1e5])
@pytest.mark.parametrize("speed", [0, 60])
def test_broadening_and_motion_conserve_the_optical_depth(temperature, speed):
    model, z = Thermal(0.5, temperature, 0.25), np.arange(4000) * 0.0025
    found = depth(model, lumpy(z), z, velocity=speed * np.sin(2 * np.pi * z / 5), periodic=True)
    assert found.mean() == pytest.approx(0.5 * np.exp(1.65 * lumpy(z)).mean(), rel=1e-3)


@pytest.mark.parametrize("temperature", [100, 2000, 2e4])
@pytest.mark.parametrize("speed", [0, 40, 300])
def test_spectra_match_a_brute_force_integral(temperature, speed):
    def velocity(z):
        return speed * np.sin(2 * np.pi * z / 5)

    model, z, pixels = Thermal(0.5, temperature, 0.2), np.arange(2000) * 0.005, Z[::3] + 0.013
    found = depth(model, lumpy(z), z, velocity=velocity(z), pixels=pixels, periodic=True)
    assert dense.relative_error(found, brute_force(model, lumpy, velocity, pixels)) < 1e-3


def test_a_steep_given_velocity_leaves_no_ripple_on_the_fits_lattice():
    survey = mfinv.Survey.from_arrays([0, 0], Z, np.ones(200), 1e6, "optical_depth")
    model = Thermal(0.6, velocity=500 * (Z - 5))  # which stretches the gas sixfold
    fit = mfinv.invert(survey, model, mfinv.SeparablePrior(1e-3, mfinv.Gaussian(9), mean=-3))
    np.testing.assert_allclose(fit.prediction, 0.1 * np.exp(-3 * 1.72), rtol=1e-3)


def test_gas_moving_away_absorbs_at_larger_z():
    found = depth(
        Thermal(1), 6 * np.exp(-((Z - 5) ** 2) / 0.02) - 4, velocity=100 * units.km / units.s
    )
    assert Z[found.argmax()] == pytest.approx(6)


def cloud(z):
    return 11 * np.exp(-((z - 5) ** 2) / 0.2) - 3


def test_voigt_profiles_match_scipys():
    model, z = Thermal(0.5, profile="voigt"), np.arange(2000) * 0.005
    expected = brute_force(model, cloud, np.zeros_like, Z[::3], damping=6.06e-3)
    np.testing.assert_allclose(depth(model, cloud(z), z, pixels=Z[::3]), expected, rtol=2e-3)
    assert expected[0] > 5 * depth(Thermal(0.5), cloud(z), z)[0]  # the wings are what is tested


def test_damping_wings_wrap_round_a_periodic_box():
    model, z = Thermal(0.5, profile="voigt"), np.arange(600) * 0.05
    gas = cloud(z - 10)
    middle, at_edge = (depth(model, np.roll(gas, n), z, periodic=True) for n in (0, 290))
    np.testing.assert_allclose(np.exp(-np.roll(middle, 290)), np.exp(-at_edge), atol=2e-3)


@pytest.mark.parametrize("name", ["tau_red", "tau_real"])
def test_the_nyx_skewer_is_reproduced_from_its_gas(data, name):
    def load(field):
        return np.load(data / "nyx-z3" / "skewer" / f"{field}.npy").ravel()

    flux = mfinv.forward(
        Thermal(0.91, 12285, 0.245),
        np.arange(1024) * 21.09375 / 1024,
        np.log(load("baryon_density")),
        velocity=load("vel_b") * units.cm / units.s if name == "tau_red" else None,
        periodic=True,
        kms_per_mpc=113.28,
    )
    assert dense.relative_error(flux, np.exp(-load(name))) < 0.005


@given(
    temperature=st.floats(300, 5e4),
    beta=st.floats(-0.3, 0.6),
    velocity=st.sampled_from([None, lambda x, y, z: 30 * np.sin(3 * z + x), "floating"]),
    profile=st.sampled_from(["gaussian", "voigt"]),
    instrument=st.sampled_from([None, Instrument(7, 3), Instrument(0, 20)]),
    quantity=st.sampled_from(["flux", "optical_depth"]),
    seed=st.integers(0, 100),
)
@example(300, 0.5, "floating", "voigt", None, "flux", 0)
def test_the_jacobian_matches_finite_differences(
    temperature, beta, velocity, profile, instrument, quantity, seed
):
    rng = np.random.default_rng(seed)
    z = [np.sort(rng.uniform(0, 3, n)) for n in (40, 1, 17)]
    survey = mfinv.Survey.from_arrays([[0, 0], [1, 0], [0, 1]], z, z, 1, quantity)
    forward = bind(
        Thermal(0.4, temperature, beta, velocity, profile, instrument),
        survey,
        np.arange(-1, 4, 0.04),
    )
    at = rng.normal(0, 0.8, (1 + (velocity == "floating"), 3, 125))
    at[1:] *= 20
    jacobian = forward(at).jacobian
    # Cold lines are sharp, and a longer step may also cross the place where a wing is cut off.
    check_jacobian(lambda fields: forward(fields).prediction, jacobian, at, rtol=1e-5, step=1e-7)
    check_adjoint(jacobian)


def test_the_jacobian_of_a_damped_line_matches_finite_differences():
    survey = mfinv.Survey.from_arrays([0, 0], np.arange(-20, 30, 0.2), np.ones(250), 1)
    forward = bind(Thermal(0.5, velocity="floating", profile="voigt"), survey, Z)
    at = np.array([[cloud(Z) + 2], [20 * np.sin(Z)]])
    check_jacobian(lambda fields: forward(fields).prediction, forward(at).jacobian, at)


def test_spectra_do_not_depend_on_the_threads_or_on_each_other():
    gas = np.random.default_rng(0).normal(size=(5, 8, 200)).astype(">f4")
    spectra = []
    for n_threads in (1, 3):
        mfinv.set_threads(n_threads)
        spectra.append(mfinv.forward(Thermal(0.3), Z, gas))
    mfinv.set_threads(None)
    np.testing.assert_array_equal(*spectra)
    np.testing.assert_allclose(
        spectra[0][3, 2], mfinv.forward(Thermal(0.3), Z, gas[3, 2]), atol=0.02
    )


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"amplitude": 0}, "amplitude must be positive"),
        ({"amplitude": np.nan}, "amplitude must be finite"),
        ({"temperature": -1e4}, "temperature must be positive"),
        ({"temperature": 0}, "temperature must be positive"),
        ({"temperature": 1 * units.m}, "does not convert to K"),
        ({"beta": 1.4}, "γ is 1 \\+ 2β"),
        ({"velocity": "weak"}, "'strong', 'floating'"),
        ({"velocity": np.full(200, np.inf)}, "velocity must be finite"),
        ({"velocity": np.zeros((1, 199))}, "velocity has shape"),
        ({"velocity": np.zeros((2, 200))}, "velocity has shape"),
        ({"profile": "lorentz"}, "profile must be one of"),
        ({"instrument": 7.0}, "must be an mfinv.Instrument"),
    ],
)
def test_bad_parameters_are_refused(options, complaint):
    survey = mfinv.Survey.from_arrays([0, 0], Z, np.full(200, 0.8), 0.1)
    prior = mfinv.SeparablePrior(1, mfinv.Exponential(1))
    with pytest.raises(mfinv.InputError, match=complaint):
        mfinv.invert(survey, Thermal(**{"amplitude": 0.3, **options}), prior)


@pytest.mark.parametrize(
    ("model", "options", "complaint"),
    [
        (Thermal(1), {"z": Z[::-1]}, "rising order"),
        (Thermal(1), {"log_density": Z[1:]}, "log_density has shape"),
        (Thermal(1), {"log_density": np.empty((0, 200))}, "no sightline"),
        (Thermal(1), {"velocity": Z[1:]}, "velocity has shape"),
        (Thermal(1), {"quantity": "delta"}, "convert it to flux"),
        (Thermal(1, velocity="strong"), {}, "pass velocity="),
        (mfinv.LowResolution(1), {"velocity": Z}, "use Thermal"),
    ],
)
def test_forward_refuses_bad_gas(model, options, complaint):
    with pytest.raises(mfinv.InputError, match=complaint):
        mfinv.forward(model, **{"z": Z, "log_density": 0 * Z, **options})
