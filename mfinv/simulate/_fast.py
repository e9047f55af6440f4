"""Boxes that take a few Fourier transforms instead of a simulation."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, Seed
from mfinv.cosmology import Universe, universe_or_default
from mfinv.mesh import Mesh, Shape
from mfinv.simulate._box import Box
from mfinv.simulate._initial import displacement, linear_modes
from mfinv.simulate._particle_mesh import BYTES_PER_PARTICLE, move_particles


def gaussian(
    shape: Shape,
    size: ArrayLike,
    redshift: float = 2.0,
    rng: Seed = None,
    *,
    universe: Universe | None = None,
    smoothing: float = 0.0,
) -> Box:
    """A box in linear theory: density 1 + δ with Gaussian δ, and its linear velocity.

    The density is negative wherever δ < −1, and such a box cannot be observed: use
    :func:`lognormal` on small scales. ``smoothing`` is the width in Mpc/h of a Gaussian filter
    on δ, and the other arguments are those of :func:`particle_mesh`.
    """
    universe = universe_or_default(universe)
    contrast, velocity = _linear_fields(Mesh(shape, size), universe, redshift, rng, smoothing)
    contrast += 1
    return Box(contrast, velocity, size, redshift, float(universe.kms_per_mpc(redshift)))


def lognormal(
    shape: Shape,
    size: ArrayLike,
    redshift: float = 2.0,
    rng: Seed = None,
    *,
    universe: Universe | None = None,
    smoothing: float = 0.0,
) -> Box:
    """A box of density ∝ exp δ, with the δ, the velocity and the arguments of :func:`gaussian`.

    Its log density is Gaussian with the linear spectrum, just as a Gaussian prior assumes.
    """
    universe = universe_or_default(universe)
    contrast, velocity = _linear_fields(Mesh(shape, size), universe, redshift, rng, smoothing)
    density = np.exp(contrast, dtype=np.float64)
    density /= density.mean()
    return Box(density, velocity, size, redshift, float(universe.kms_per_mpc(redshift)))


def zeldovich(
    shape: Shape,
    size: ArrayLike,
    redshift: float = 2.0,
    rng: Seed = None,
    *,
    universe: Universe | None = None,
    smoothing: float = 0.0,
) -> Box:
    """A box of particles that move in straight lines, smoothed as in :func:`particle_mesh`.

    It has filaments, but particles fly through them. A ``smoothing`` (Mpc/h) of the initial field
    near the non-linear scale keeps them sharp.
    """
    mesh = Mesh(shape, size)
    mesh.require_memory(BYTES_PER_PARTICLE, "a Zel'dovich box")
    universe = universe_or_default(universe)
    modes = linear_modes(mesh, universe, redshift, rng, smoothing)
    particles = move_particles(mesh, universe, modes, np.array([redshift], dtype=float))
    del modes
    return particles.smoothed(shape)


def _linear_fields(
    mesh: Mesh, universe: Universe, redshift: float, rng: Seed, smoothing: float
) -> tuple[Floats, Floats]:
    mesh.require_memory(30, "a box")
    modes = linear_modes(mesh, universe, redshift, rng, smoothing)
    velocity = displacement(mesh, modes, axis=2)
    velocity *= universe.growth_rate(redshift) * universe.kms_per_mpc(redshift)
    return mesh.to_field(modes), velocity
