"""N-body simulation by the particle-mesh method (the paper's §4)."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, Progress, Seed, compiled, count, finite_floats, non_negative
from mfinv.cosmology import Universe, universe_or_default
from mfinv.errors import InputError
from mfinv.mesh import Mesh, Modes, Shape, accelerate
from mfinv.parallel import in_parallel
from mfinv.simulate._box import Box
from mfinv.simulate._gravity import MeshForce
from mfinv.simulate._initial import displacement, linear_modes
from mfinv.simulate._particles import Particles

DEFAULT_STEPS = 30
_START_REDSHIFT = 49.0
BYTES_PER_PARTICLE = 108  # at the peak, which is while smoothing


def particle_mesh(
    shape: Shape,
    size: ArrayLike,
    redshift: float = 2.0,
    rng: Seed = None,
    *,
    universe: Universe | None = None,
    n_steps: int = DEFAULT_STEPS,
    start_redshift: float | None = None,
) -> Box:
    """Simulate a periodic box with one particle a cell, and smooth it onto the same mesh.

    Parameters
    ----------
    shape : int or three of them
        Cells along x, y and z. The line of sight is z.
    size : float or three of them
        The sides of the box, in comoving h⁻¹ Mpc.
    redshift : float
    rng : int or numpy.random.Generator, optional
        With the same ``shape``, the same seed gives the same universe at any redshift, in every
        kind of box, and with any number of threads.
    universe : Universe, optional
        The paper's by default.
    n_steps : int
        Leapfrog steps, evenly spaced in the scale factor. Linear growth is right for any number;
        more of them resolve the orbits in haloes.
    start_redshift : float, optional
        Where the Zel'dovich approximation hands over: 49, or ``redshift`` if that is earlier.

    See Also
    --------
    evolve : The particles themselves.
    """
    particles = evolve(
        shape,
        size,
        redshift,
        rng,
        universe=universe,
        n_steps=n_steps,
        start_redshift=start_redshift,
    )
    return particles.smoothed(shape)


def evolve(
    shape: Shape,
    size: ArrayLike,
    redshift: float = 2.0,
    rng: Seed = None,
    *,
    universe: Universe | None = None,
    n_steps: int = DEFAULT_STEPS,
    start_redshift: float | None = None,
    linear_contrast: ArrayLike | None = None,
) -> Particles:
    """Like :func:`particle_mesh`, but return the particles, in the order of their starting cells.

    Parameters
    ----------
    linear_contrast : array_like, optional
        Your own initial δ at the centres of the cells, in place of a random one, as linear
        theory would have it at ``redshift``.
    """
    mesh = Mesh(shape, size)
    mesh.require_memory(BYTES_PER_PARTICLE, "a simulation")
    universe = universe_or_default(universe)
    redshifts = _schedule(start_redshift, non_negative(redshift, "redshift"), n_steps)
    if linear_contrast is None:
        modes = linear_modes(mesh, universe, redshift, rng)
    else:
        contrast = finite_floats(linear_contrast, "linear_contrast")
        if contrast.shape != mesh.shape:
            raise InputError(f"linear_contrast has shape {contrast.shape}, not {mesh.shape}")
        modes = mesh.transform(contrast)
    return move_particles(mesh, universe, modes, redshifts)


def move_particles(mesh: Mesh, universe: Universe, modes: Modes, redshifts: Floats) -> Particles:
    """Displace a lattice to the first of ``redshifts``, and step it through the rest.

    Notes
    -----
    The clock is the growth factor D, which is 1 at the end, and the velocity is u = dx/dD. In the
    Zel'dovich approximation u is constant and the force is D u. The equation of motion is
    d(p u) = (force / D) dp, with p = a² H f D, so a kick that holds force / D fixed keeps that
    solution exactly, however long the step (Feng et al. 2016).
    """
    growth = universe.growth_factor(redshifts) / universe.growth_factor(redshifts[-1])
    to_kms = universe.kms_per_mpc(redshifts) * universe.growth_rate(redshifts) * growth
    momentum = to_kms / (1 + redshifts)

    velocities = np.stack([displacement(mesh, modes, axis).ravel() for axis in range(3)], axis=1)
    positions = _cell_centres(mesh)
    gravity = MeshForce(mesh) if len(redshifts) > 1 else None
    now = 0.0
    with Progress("gravity", len(redshifts) - 1) as progress:
        for step in range(1, len(redshifts)):
            assert gravity is not None
            middle = (growth[step - 1] + growth[step]) / 2
            _drift(mesh, positions, velocities, middle - now)
            drag, now = momentum[step - 1] / momentum[step], middle
            accelerate(
                mesh, positions, velocities, gravity.force(positions), drag, (1 - drag) / now
            )
            progress.advance(status=f"redshift {redshifts[step]:.1f}")
    del gravity
    _drift(mesh, positions, velocities, 1 - now)
    velocities *= to_kms[-1]
    redshift = float(redshifts[-1])
    return Particles(
        positions, velocities, mesh.size, redshift, float(universe.kms_per_mpc(redshift))
    )


def _schedule(start_redshift: float | None, redshift: float, n_steps: int) -> Floats:
    n_steps = count(n_steps, "n_steps")
    if start_redshift is None:
        start_redshift = max(_START_REDSHIFT, redshift)
    start = non_negative(start_redshift, "start_redshift")
    if start < redshift:
        raise InputError(f"start_redshift, {start:g}, must not be below redshift, {redshift:g}")
    if start == redshift:
        return np.array([redshift])
    scale_factors = np.linspace(1 / (1 + start), 1 / (1 + redshift), n_steps + 1)
    return np.concatenate([[start], 1 / scale_factors[1:-1] - 1, [redshift]])


def _cell_centres(mesh: Mesh) -> Floats:
    centres = np.empty((*mesh.shape, 3))
    for axis, index in enumerate(np.indices(mesh.shape, sparse=True)):
        centres[..., axis] = (index + 0.5) * mesh.cell[axis]
    return centres.reshape(-1, 3)


def _drift(mesh: Mesh, positions: Floats, velocities: Floats, time: float) -> None:
    size = np.array(mesh.size)
    in_parallel(
        lambda i, j: _move(positions[i:j], velocities[i:j], time, size), len(positions), cost=0.25
    )


@compiled
def _move(positions: Floats, velocities: Floats, time: float, size: Floats) -> None:
    for p in range(len(positions)):
        for axis in range(3):
            x = positions[p, axis] + time * velocities[p, axis]
            positions[p, axis] = x if 0 <= x < size[axis] else x % size[axis]
