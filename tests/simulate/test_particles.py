import itertools

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.stats import truncnorm

from mfinv import InputError
from mfinv.simulate import Particles

SIZE = np.array([6.0, 4.0, 9.0])
SHAPE = (7, 4, 12)


def clustered(n, rng):
    """Half of them in a clump that straddles a corner of the box."""
    positions = np.concatenate([rng.uniform(0, SIZE, (n, 3)), rng.normal(0, 0.2, (n, 3))])
    return Particles(positions, rng.normal(0, 100, (2 * n, 3)), SIZE)


@pytest.mark.parametrize("n", [3, 150])
def test_adaptive_smoothing_matches_a_direct_sum(n):
    particles = clustered(n, np.random.default_rng(n))
    images = np.array(list(itertools.product(range(-2, 3), repeat=3))) * SIZE
    tree = KDTree((particles.positions + images[:, None]).reshape(-1, 3))
    lengths = np.sqrt(np.mean(tree.query(particles.positions, 7)[0][:, 1:] ** 2, axis=1))
    shares = []
    for x, side, cells in zip(particles.positions.T, SIZE, SHAPE, strict=True):
        edges = np.linspace(-5 * side, 6 * side, 11 * cells + 1)
        below = truncnorm.cdf((edges - x[:, None]) / lengths[:, None], -3, 3)
        shares.append(np.diff(below).reshape(-1, 11, cells).sum(axis=1))
    mass = np.einsum("pi,pj,pk->ijk", *shares)
    momentum = np.einsum("p,pi,pj,pk->ijk", particles.velocities[:, 2], *shares)

    box = particles.smoothed(SHAPE)
    np.testing.assert_allclose(box.density, mass * mass.size / len(particles), rtol=1e-4)
    np.testing.assert_allclose(box.velocity, momentum / mass, atol=0.01)


def test_cells_that_no_particle_reaches_stay_positive_and_move_with_their_neighbours():
    box = Particles(np.full((20, 3), 1.0), np.full((20, 3), 50.0), 1000.0).smoothed(2)
    assert box.density.min() > 0
    assert box.density.mean() == pytest.approx(1)
    assert box.density[0, 0, 0] > 0.99 * 8
    np.testing.assert_allclose(box.velocity, 50, rtol=1e-6)


def test_cloud_in_cell_matches_a_direct_sum():
    particles = clustered(100, np.random.default_rng(0))
    shares = []
    for x, side, cells in zip(particles.positions.T, SIZE, SHAPE, strict=True):
        apart = np.abs(x[:, None] * cells / side - np.arange(cells) - 0.5)
        shares.append(np.maximum(1 - np.minimum(apart, cells - apart), 0))
    mass = np.einsum("pi,pj,pk->ijk", *shares)
    density = particles.cloud_in_cell(SHAPE).density
    np.testing.assert_allclose(density, mass / mass.mean(), atol=1e-4)


def test_positions_and_velocities_must_match():
    with pytest.raises(InputError, match=r"shape \(n, 3\)"):
        Particles(np.zeros((5, 3)), np.zeros(5), 1.0)
