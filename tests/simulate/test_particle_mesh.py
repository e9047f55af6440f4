import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

from mfinv import Grid, InputError, TooLargeError, simulate
from mfinv.parallel._threads import set_threads

LAMBDA_CDM = FlatLambdaCDM(H0=70, Om0=0.3, Ob0=0.05)
UNIVERSES = {
    "paper": simulate.Universe(),
    "lambda": simulate.Universe(LAMBDA_CDM, sigma8=0.8, spectral_index=0.96),
}
each_universe = pytest.mark.parametrize("universe", UNIVERSES.values(), ids=UNIVERSES)


@each_universe
@pytest.mark.parametrize(("axis", "n_cells"), [(0, 128), (1, 256), (2, 512)])
def test_a_plane_wave_follows_zeldovich_until_shell_crossing(universe, axis, n_cells):
    shape, size = np.roll([n_cells, 4, 6], axis), np.roll([100.0, 4.0, 5.0], axis)
    grid = Grid.of_cells(shape, size)
    start = np.stack(np.meshgrid(grid.x, grid.y, grid.z, indexing="ij"), axis=-1)
    k, amplitude = 2 * np.pi / 100, 0.95  # shells cross at an amplitude of 1
    contrast = amplitude * np.cos(k * start[..., axis])
    particles = simulate.evolve(shape, size, 0.0, universe=universe, linear_contrast=contrast)

    shift = np.zeros_like(start)
    shift[..., axis] = -amplitude / k * np.sin(k * start[..., axis])
    position_error = (particles.positions - (start + shift).reshape(-1, 3) + size / 2) % size
    velocity = 100 * universe.growth_rate(0.0) * shift.reshape(-1, 3)
    in_cells = (position_error - size / 2) * n_cells / 100
    assert np.abs(in_cells).max() < 0.5
    assert in_cells[:, axis].std() < 0.1
    assert np.abs(particles.velocities - velocity).max() < 0.03 * velocity.max()


@each_universe
@pytest.mark.parametrize("redshift", [2.0, 0.0])
def test_large_modes_grow_and_move_as_linear_theory_says(universe, redshift):
    shape, size = (48, 40, 64), (4800.0, 4000.0, 6400.0)
    early, late = (
        simulate.particle_mesh(shape, size, z, rng=1, universe=universe) for z in (49.0, redshift)
    )
    growth = universe.growth_factor(redshift) / universe.growth_factor(49.0)
    before, after, velocity = map(np.fft.rfftn, (early.density, late.density, late.velocity))
    for mode in [(0, 0, 1), (1, 0, 1), (0, -1, 1), (0, 0, 2)]:
        k = 2 * np.pi * np.divide(mode, size)
        linear = 1j * universe.growth_rate(redshift) * late.kms_per_mpc * k[2] / (k @ k)
        assert after[mode] / before[mode] == pytest.approx(growth, rel=0.03)
        assert velocity[mode] / after[mode] == pytest.approx(linear, rel=0.03)


def test_mass_and_momentum_are_conserved_through_collapse():
    particles = simulate.evolve((16, 20, 30), (2.0, 2.0, 4.0), redshift=1.0, rng=2)
    box = particles.smoothed((16, 20, 30))
    speed = particles.velocities.std()
    assert box.density.max() > 50
    assert box.density.min() > 0
    assert np.abs(particles.velocities.mean(axis=0, dtype=float)).max() < 1e-5 * speed
    assert box.density.mean(dtype=float) == pytest.approx(1, abs=1e-6)
    assert abs((box.density * box.velocity).mean(dtype=float)) < 1e-4 * speed


def test_nonlinear_power_follows_peacock_and_dodds():
    universe, shape, size = simulate.Universe(), 48, 20.0
    fine = simulate.evolve(shape, size, rng=0).cloud_in_cell(2 * shape)
    measured = simulate.measure_power(fine, window="cloud_in_cell")
    k = np.array([2.5, 3.5, 5.0])
    assert (universe.nonlinear_power(2.0)(k) > 1.5 * universe.linear_power(2.0)(k)).all()
    np.testing.assert_allclose(measured(k), universe.nonlinear_power(2.0)(k), rtol=0.2)


def test_the_number_of_threads_changes_nothing():
    boxes = []
    try:
        for n_threads in (1, 3):
            set_threads(n_threads)
            boxes.append(simulate.particle_mesh((50, 40, 48), 5.0, rng=3, n_steps=4))
    finally:
        set_threads(None)
    np.testing.assert_array_equal(boxes[0].density, boxes[1].density)
    np.testing.assert_array_equal(boxes[0].velocity, boxes[1].velocity)


@pytest.mark.parametrize("make", [simulate.particle_mesh, simulate.zeldovich, simulate.lognormal])
def test_a_seed_gives_one_universe_in_every_kind_of_box(make):
    linear = simulate.gaussian(24, 40.0, redshift=9.0, rng=4).density
    same, other = (simulate.score(linear, make(24, 40.0, rng=rng), smoothing=3) for rng in (4, 5))
    assert same.correlation[0] > 0.97
    assert abs(other.correlation[0]) < 0.4


def test_a_gaussian_box_has_the_linear_spectrum_and_velocity():
    universe, size = UNIVERSES["lambda"], (300.0, 200.0, 400.0)
    box = simulate.gaussian((45, 32, 64), size, 1.0, rng=0, universe=universe, smoothing=2.0)
    measured = simulate.measure_power(box)
    expected = universe.linear_power(1.0)(measured.k) * np.exp(-((2 * measured.k) ** 2))
    assert (np.abs(measured.power / expected - 1) < 4 * np.sqrt(2 / measured.n_modes) + 0.01).all()

    k = 2 * np.pi * np.divide((2, -3, 5), size)
    ratio = np.fft.fftn(box.velocity)[2, -3, 5] / np.fft.fftn(box.density)[2, -3, 5]
    hubble = 100 * LAMBDA_CDM.efunc(1.0) / 2
    assert ratio == pytest.approx(
        1j * universe.growth_rate(1.0) * hubble * k[2] / (k @ k), rel=1e-4
    )


def test_a_lognormal_box_is_the_exponential_of_the_gaussian_one():
    linear, box = (make(16, 5.0, rng=0) for make in (simulate.gaussian, simulate.lognormal))
    assert np.ptp(box.log_density - linear.density) < 1e-5
    assert box.density.mean() == pytest.approx(1)
    with pytest.raises(InputError, match="no logarithm"):
        _ = linear.log_density


@pytest.mark.parametrize("make", [simulate.particle_mesh, simulate.zeldovich, simulate.gaussian])
def test_a_box_too_large_for_memory_is_refused_with_its_size(make):
    with pytest.raises(TooLargeError, match=r"65536 × 65536 × 65536 .* needs [\d,.]+ GB"):
        make(65536, 100.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": (8, 8)}, "one number of cells or three"),
        ({"shape": 8.5}, "whole number"),
        ({"size": (1, 1, -1)}, "must be positive"),
        ({"redshift": -1}, "must not be negative"),
        ({"start_redshift": 1}, "must not be below"),
        ({"n_steps": 0}, "at least 1"),
        ({"rng": -1}, "rng must be"),
        ({"universe": LAMBDA_CDM}, r"use Universe\(cosmology\)"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate.particle_mesh(**{"shape": 8, "size": 10.0} | arguments)
