"""Fields whose structures are known."""

import numpy as np
from scipy.ndimage import gaussian_filter


def balls(grid, *planted):
    """Uniform balls, each given as its centre, its radius and its value."""
    points = np.stack(np.meshgrid(grid.x, grid.y, grid.z, indexing="ij"), axis=-1)
    return sum(
        value * (np.linalg.norm(points - centre, axis=-1) < radius)
        for centre, radius, value in planted
    )


def random_field(shape, rng, width=2.0):
    """A periodic Gaussian field of unit variance, correlated over ``width`` voxels."""
    field = gaussian_filter(rng.standard_normal(shape), width, mode="wrap", axes=(-3, -2, -1))
    return field / field.std()


def centres_of(table):
    return np.column_stack([table[axis] for axis in "xyz"])
