import dataclasses

import forest_theory as theory
import numpy as np
import pytest
from hypothesis import Phase, given, settings, strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import mfinv
from mfinv import ForestPrior, Lines
from mfinv.mapping import LinearTheory
from mfinv.operators import check_covariance
from mfinv.priors._spectral._neighbour import in_bands
from mfinv.priors._spectral._pair_sums import LANES, split_modes, sum_pairs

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


@pytest.mark.parametrize("field", ["delta", "matter", "velocity"])
def test_sharp_draws_on_a_coarse_grid_and_on_fine_lines_have_the_theorys_covariance(field):
    corners = np.random.default_rng(0).uniform(0, 1e4, (40, 1, 2))
    angles = np.linspace(0, np.pi, 40, endpoint=False)[:, None]
    offsets = np.stack([ACROSS * np.cos(angles), ACROSS * np.sin(angles)], axis=-1)
    grid = Lines((corners + offsets).reshape(-1, 2), 2.1 * np.arange(200))
    lines = Lines(corners[:, 0], 0.7 * np.arange(-6, 606))
    on_grid, on_lines = PRIOR.draw_jointly([(grid, field), (lines, "delta")], 10, rng=0)
    on_grid = on_grid.reshape(10, 40, len(ACROSS), 200)
    shifted = [on_lines[:, :, None, 6 - lag : 606 - lag : 3] for lag in range(-6, 7)]
    found = np.transpose([np.mean(on_grid * each, axis=(0, 1, 3)) for each in shifted])
    amplitudes = theory.amplitude(field), theory.amplitude("delta")
    expected = theory.table(*amplitudes, ACROSS, 0.7 * np.arange(-6, 7))
    sigma = PRIOR.sigma_on(grid, field)
    assert abs(found - expected).max() < 0.02 * sigma * PRIOR.sigma_on(grid)
    assert on_grid.std() == pytest.approx(sigma, rel=0.03)
    assert abs(np.mean(on_grid**4) / on_grid.var() ** 2 - 3) < 0.1


@pytest.mark.parametrize("field", ["delta", "velocity"])
def test_a_draw_has_one_value_at_a_point_however_it_is_asked_for(field):
    xy, z = np.random.default_rng(0).uniform(0, 50, (30, 2)), 1.3 * np.arange(300)
    asked = [Lines(xy, z), Lines(xy[:2], z[::-1]), Lines(xy, z[7:9]), Lines(xy[:3], z[1::2])]
    whole, *parts = PRIOR.draw_jointly([(lines, field) for lines in asked], 1, rng=0)
    same = whole[:, :2, ::-1], whole[..., 7:9], whole[:, :3, 1::2]
    for part, expected in zip(parts, same, strict=True):
        assert np.std(part - expected) < 0.003 * whole.std()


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


def forests(redshift, n_lines, n_pixels, noise, rng):
    """Noisy flux and its contrast, from lognormal gas that has the observed mean flux."""
    gas = gaussian_filter1d(rng.standard_normal((n_lines + 50, n_pixels + 400)), 1.0)
    depth, mean = np.exp(2 * gas / gas.std()), mfinv.io.becker_mean_flux(redshift)
    strength = brentq(lambda a: np.exp(-a * depth).mean() - mean, 1e-6, 1e3)
    flux = np.exp(-strength * depth[:n_lines, :n_pixels])
    flux += noise * rng.standard_normal(flux.shape)
    xy, z = rng.uniform(0, 30, (n_lines, 2)), np.arange(float(n_pixels))
    return (
        mfinv.Survey.from_arrays(xy, z, flux, noise),
        mfinv.Survey.from_arrays(xy, z, flux / mean - 1, noise / mean),
    )


@pytest.mark.parametrize("redshift", [1.7, 2.4, 3.6, 4.3, 4.7])
def test_flux_is_refused_and_contrast_is_not_though_both_are_labelled_flux(redshift):
    rng, prior = np.random.default_rng(0), ForestPrior(redshift)
    for size in [(1, 300, 0.02), (5, 100, 0.2), (40, 100, 1.0)]:
        flux, contrast = forests(redshift, *size, rng)
        with pytest.raises(mfinv.InputError, match="flux contrast, not flux"):
            mfinv.Problem(flux, mfinv.Linear(), prior)
        prior.attached(contrast)


def test_flux_is_judged_by_the_redshift_of_its_pixels():
    flux, _ = forests(4.5, 5, 100, 0.1, np.random.default_rng(0))
    on_sky = dataclasses.replace(flux, z=flux.z + SKY.z(4.5), frame=SKY)
    with pytest.raises(mfinv.InputError, match="flux contrast, not flux"):
        PRIOR.attached(on_sky)


def test_several_fields_on_one_lattice_have_a_joint_covariance():
    lines = Lines(np.random.default_rng(0).uniform(0, 9, (4, 2)), np.arange(5.0))
    joint = PRIOR.covariance(lines, ("delta", "matter"))
    check_covariance(joint, rtol=1e-6)
    corner = PRIOR.cross_covariance(lines, "delta", lines, ("matter",)).todense()
    np.testing.assert_allclose(joint.todense()[:20, 20:], corner)


@pytest.mark.parametrize(("precision", "error"), [(np.float32, 1e-5), (np.float64, 1e-6)])
@pytest.mark.parametrize(("target_size", "source_size"), [(96, 96), (32, 96), (96, 24), (3, 48)])
def test_the_compiled_pair_sums_match_a_plain_twin(precision, error, target_size, source_size):
    rng, whole, root_step = np.random.default_rng(0), 96, 0.1
    targets, sources = rng.uniform(0, 9, (5, 3)), rng.uniform(0, 9, (30, 3))
    near = rng.permutation(30)[:25].astype(np.int32)
    n_modes = np.append(np.linspace(49, 1, 28), [0, 0]).astype(int)
    table = rng.standard_normal((30, 49)) * (np.arange(49) < n_modes[:, None])
    x = rng.standard_normal((30, source_size))

    spread = np.zeros((30, whole))
    spread[:, :: whole // source_size] = x
    places = np.sqrt(cdist(targets, sources[near])) / root_step
    weights = np.stack([np.interp(places, np.arange(30), column) for column in table.T], axis=-1)
    on_ring = np.fft.irfft((weights * np.fft.rfft(spread[near])).sum(axis=1))
    expected = on_ring[:, :: whole // target_size]

    modes = np.empty((30, 2, 64 + LANES), precision)
    split_modes(np.fft.rfft(x.astype(precision)), source_size, modes)
    totals = np.empty((5, target_size // 2 + 1), np.result_type(precision, 1j))
    sides = targets, target_size, sources, source_size, whole, near
    sum_pairs(*sides, *in_bands(table, n_modes), root_step, modes, 1 + 0j, totals)
    found = np.fft.irfft(totals, target_size) * target_size / whole
    np.testing.assert_allclose(found, expected, atol=error * abs(expected).max())


def test_the_wiener_filter_for_velocities_has_the_forests_bias():
    survey = mfinv.Survey.from_arrays([[0, 0]], SKY.z(3.0) + np.arange(-2, 3), np.zeros((1, 5)), 1)
    linear = LinearTheory(dataclasses.replace(survey, frame=SKY)).contrast_prior()
    forest, k, mu = ForestPrior(3.0), 0.02, np.array([0.0, 1.0])
    found = linear.power(k) * (1 + linear.kaiser * mu**2) ** 2
    np.testing.assert_allclose(found, forest.flux_power(k, mu), rtol=0.02)
