import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import spherical_jn

from mfinv import InputError, simulate
from mfinv.simulate import Box


def wave(amplitude=0.3):
    """One wave of wavenumber π/4 along z."""
    values = amplitude * np.cos(2 * np.pi * 5 * np.arange(32) / 32)
    return Box(np.broadcast_to(1 + values, (8, 9, 32)), None, size=(10, 10, 40))


def test_a_single_wave_puts_all_its_variance_in_one_shell():
    measured = simulate.measure_power(wave())
    variance = measured.power * measured.n_modes / (10 * 10 * 40)
    assert variance.max() == pytest.approx(0.3**2 / 2, rel=1e-5)
    assert variance.sum() == pytest.approx(variance.max())
    assert measured.k[variance.argmax()] == pytest.approx(np.pi / 4, rel=0.1)
    assert measured(2 * measured.nyquist) == 0


@pytest.mark.parametrize(("window", "order"), [("none", 0), ("cell", 1), ("cloud_in_cell", 2)])
def test_variance_of_a_wave_in_spheres(window, order):
    radius = np.array([0.5, 2.0, 4.0])
    x = radius * np.pi / 4
    expected = 0.3**2 / 2 * (3 * spherical_jn(1, x) / x / np.sinc(5 / 32) ** order) ** 2
    measured = simulate.measure_variance(wave(), radius, window=window)
    np.testing.assert_allclose(measured, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(6, 8, 10), (5, 7, 9)])
def test_unsmoothed_variance_is_that_of_the_cells(shape):
    box = simulate.lognormal(shape, (9.0, 20.0, 11.0), rng=0)
    for field in ("density", "log_density", "velocity"):
        variance = simulate.measure_variance(box, 0.0, field)
        assert variance == pytest.approx(getattr(box, field).var(), rel=1e-5)


def test_covariances_match_products_of_shifted_boxes():
    box = simulate.zeldovich((12, 12, 20), (6.0, 6.0, 10.0), rng=0)
    measured = simulate.measure_covariances(box)
    gamma, v = (field - field.mean() for field in (box.log_density, box.velocity))
    ring = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
    column = np.abs(measured.along - 1.5).argmin()
    for covariance, first, second in [
        (measured.log_density, gamma, gamma),
        (measured.cross, gamma, v),
        (measured.velocity, v, v),
    ]:
        for row, steps in enumerate([[(0, 0)], ring]):
            direct = np.mean([first * np.roll(second, (*step, -3), (0, 1, 2)) for step in steps])
            assert covariance[row, column] == pytest.approx(direct, rel=1e-4)
    assert measured.cross[0, column] < 0  # gas beyond an overdensity falls back toward it
    assert measured.mean == pytest.approx(box.log_density.mean(), rel=1e-5)


def test_covariances_recover_the_growth_rate_and_the_unexplained_velocity():
    box, other = (simulate.lognormal(32, 60.0, rng=rng) for rng in (0, 1))
    mixed = Box(box.density, 0.6 * box.velocity + 0.2 * other.velocity, 60.0, 2.0, box.kms_per_mpc)
    measured = simulate.measure_covariances(mixed)
    k, many = measured.power.k, measured.power.n_modes > 1000
    linear = simulate.Universe().linear_power(2.0)(k[many])
    assert measured.growth_rate == pytest.approx(0.6, abs=0.05)
    np.testing.assert_allclose(measured.response[many], 0.6, atol=0.02)
    np.testing.assert_allclose(measured.power(k[many]), linear, rtol=0.15)
    np.testing.assert_allclose(measured.residual_power(k[many]), 0.2**2 * linear, rtol=0.15)


def test_score_matches_smoothing_in_real_space():
    rng = np.random.default_rng(0)
    truth = gaussian_filter(rng.normal(size=(20, 15, 30)), 1.5)
    estimate = 0.7 * truth + rng.normal(0.02, 0.1, truth.shape)
    cell = np.array([1.0, 1.2, 0.5])
    result = simulate.score(estimate, truth, cell * truth.shape, smoothing=[0, 2, 3])
    for row, width in enumerate(result.smoothing):
        a, b = (gaussian_filter(field, width / cell, truncate=7) for field in (estimate, truth))
        assert result.correlation[row] == pytest.approx(np.corrcoef(a.flat, b.flat)[0, 1], rel=1e-5)
        assert result.rms_error[row] == pytest.approx(np.sqrt(np.mean((a - b) ** 2)), rel=1e-5)
        assert result.rms_truth[row] == pytest.approx(b.std(), rel=1e-5)
    assert f"{result.correlation[1]:.3f}" in repr(result)


def test_cross_correlation_is_signal_over_signal_plus_noise():
    rng = np.random.default_rng(1)
    white, noise = rng.normal(size=(2, 40, 40, 40))
    truth = gaussian_filter(white, 1.0, truncate=7)
    result = simulate.score(truth + 0.2 * noise, truth, size=40)
    signal = np.exp(-(result.k**2))
    expected = np.sqrt(signal / (signal + 0.2**2))
    np.testing.assert_allclose(result.cross_correlation, expected, atol=0.04)


def test_a_uniform_map_has_no_correlation():
    result = simulate.score(np.full((8, 9, 32), 0.1), wave())
    assert np.isnan(result.correlation).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.score(np.ones((2, 2, 2)), wave()), "box.grid"),
        (lambda: simulate.score(np.ones((2, 2, 2)), np.ones((2, 2, 2))), "give size"),
        (lambda: simulate.measure_covariances(wave()), "no velocity"),
        (lambda: simulate.measure_power(wave(), "flux"), "field must be one of"),
        (lambda: simulate.measure_power(np.ones((2, 2, 2))), "must be a Box"),
        (lambda: simulate.measure_variance(wave(), -1), "not be negative"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
