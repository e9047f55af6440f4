import forest_theory as theory
import numpy as np
import pytest
from hypothesis import Phase, given, settings, strategies as st

import mfinv
from mfinv import ForestPrior, Lines
from mfinv.operators import check_covariance

PRIOR = ForestPrior(theory.REDSHIFT)
ORIGIN = Lines([0, 0], [0.0])
ACROSS = np.array([0, 0.3, 1, 3, 10, 20])
SKY = mfinv.SkyFrame.around([0], [0], theory.REDSHIFT)


def with_origin(prior, field, along):
    lines = Lines(np.column_stack([ACROSS, 0 * ACROSS]), along)
    return prior.cross_covariance(lines, field, ORIGIN).matvec(np.ones(1)).reshape(lines.shape)


@pytest.mark.parametrize("field", ["delta", "matter", "velocity"])
@pytest.mark.parametrize("along", [np.arange(-8, 9) * 1.5, [-2.3, 0, 0.4, 1.1, 7]], ids=len)
def test_covariances_are_the_integral_of_the_spectrum(field, along):
    amplitudes = theory.amplitude(field), theory.amplitude("delta")
    expected = theory.table(*amplitudes, ACROSS, along)
    np.testing.assert_allclose(
        with_origin(PRIOR, field, along), expected, rtol=0.01, atol=1e-3 * abs(expected).max()
    )
    sigma = theory.table(amplitudes[0], amplitudes[0], [0], [0]).item() ** 0.5
    assert PRIOR.sigma_on(ORIGIN, field) == pytest.approx(sigma, rel=0.005)


def test_weak_correlations_across_are_right_to_one_per_cent():
    flux = theory.amplitude("delta")
    expected = theory.table(flux, flux, ACROSS, [0])
    np.testing.assert_allclose(with_origin(PRIOR, "delta", [0.0]), expected, rtol=0.01)


def test_the_line_power_is_near_that_of_eboss(data):
    redshift, k, power = np.loadtxt(data / "forest-power/Chabanier2019_Pk1D_data.dat").T[:3]
    for z in (2.2, 2.4, 3.0, 3.8):
        scale, rows = mfinv.SkyFrame.around(None, None, z).kms_per_mpc, np.isclose(redshift, z)
        ratio = ForestPrior(z).line_power(k[rows] * scale) * scale / power[rows]
        assert abs(ratio - 1).max() < 0.3, z


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 1000), st.sampled_from([0.003, 0.1, 3.0]), st.sampled_from([0.0, 60.0, 90.0]))
def test_it_is_symmetric_and_positive_anywhere_on_the_sky(seed, degrees, dec):
    rng = np.random.default_rng(seed)
    xy = SKY.xy(rng.uniform(-degrees, degrees, 30), dec - rng.uniform(0, degrees, 30))
    z = SKY.z(2.4) + (np.arange(3) * 0.7 if seed % 2 else rng.uniform(0, 30, 3))
    covariance = PRIOR.covariance(Lines(xy, z, SKY))
    check_covariance(covariance)
    matrix = covariance.todense()
    assert abs(matrix - matrix.T).max() < 1e-12 * matrix.max()
    assert np.linalg.eigvalsh(matrix).min() > -1e-12


def test_the_longest_waves_stay_positive_on_a_wide_curved_field():
    """Where a covariance that was simply cut off would fail."""
    xy = np.random.default_rng(0).uniform(-150, 150, (150, 2)) + np.array([0, 5000])
    prior = ForestPrior(2.4, smoothing=10)
    matrix = prior.covariance(Lines(xy, [SKY.z(2.4)], SKY)).todense()
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert (matrix == 0).mean() > 0.05


def test_the_bias_evolves_along_the_line_of_sight():
    lines = Lines([0, 0], SKY.z([2.2, 2.4, 3.0]), SKY)
    expected = np.array(
        [0.1134 / 3.2, 0.129 / 3.4, 0.204 / 4.0]
    )  # the growth is nearly 1 / (1 + z)
    sigma = PRIOR.sigma_on(lines)[0]
    np.testing.assert_allclose(sigma / sigma[1], expected / expected[1], rtol=0.006)
    np.testing.assert_allclose(PRIOR.covariance(lines).todense().diagonal(), sigma**2, rtol=3e-3)
    flat = ForestPrior(2.4, at_z=0).sigma_on(Lines([0, 0], lines.z - lines.z[1]))[0]
    np.testing.assert_allclose(flat, sigma, rtol=0.015)


def test_a_users_own_spectrum_is_used_as_given():
    prior = ForestPrior(3.0, power=lambda k, mu: (1 + mu**2) * np.exp(-(k**2)))
    along = np.array([0.0, 1.0, 2.5])
    k = np.hypot(theory.K[:, None], theory.K)
    root = np.sqrt((1 + (theory.K / k) ** 2) * np.exp(-(k**2)))
    expected = theory.table(root, root, ACROSS, along)
    np.testing.assert_allclose(
        with_origin(prior, "delta", along), expected, atol=0.003 * expected.max()
    )


@pytest.mark.parametrize("frame", [None, SKY], ids=["plane", "sky"])
def test_draws_have_the_covariance(frame):
    xy = [[0, 0], [0.5, 1], [6, 0]] if frame is None else SKY.xy([170, 170.1, 170.5], [80] * 3)
    lines, prior = Lines(xy, SKY.z(2.4) + np.array([0, 3.0]), frame), ForestPrior(2.4, smoothing=3)
    fields = "delta", "matter", "velocity"
    draws = prior.draw_jointly([(lines, field) for field in fields], 400, rng=0)
    sigma = np.hstack([prior.sigma_on(lines, field).ravel() * np.ones(6) for field in fields])
    white = np.hstack([draw.reshape(400, -1) for draw in draws]) / sigma
    expected = np.block(
        [[prior.cross_covariance(lines, a, lines, (b,)).todense() for b in fields] for a in fields]
    )
    expected /= np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert abs(white.T @ white / 400 - expected).max() < 0.2
    # Differences between close points scatter far less, and so test the small scales.
    assert np.var(white[:, 0] - white[:, 2]) == pytest.approx(2 - 2 * expected[0, 2], rel=0.25)


def test_far_beyond_the_data_there_is_no_covariance():
    values = with_origin(PRIOR, "delta", [0.0, 1e3, 1e7])
    assert values[:, 0].all() and not values[:, 1:].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"redshift": 0.5}, "known from redshift 2 to 4"),
        ({"redshift": 6}, "known from redshift 2 to 4"),
        ({"bias": 0}, "bias must be positive"),
        ({"beta": -2}, "beta"),
        ({"nonlinearity": 50}, "at most"),
        ({"power": lambda k: k}, "function of two arrays"),
        ({"power": 3.0}, "function of two arrays"),
        ({"power": lambda k, mu: -k}, "not negative"),
        ({"power": lambda k, mu: 1 / k}, "window"),
        ({"power": lambda k, mu: 0 * k}, "is zero"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(mfinv.InputError, match=message):
        ForestPrior(**{"redshift": 2.4} | arguments)
