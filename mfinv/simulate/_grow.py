"""Boxes grown from a random field: by a particle mesh (the paper's §4), or by quicker rules."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    LENGTH,
    Floats,
    Progress,
    Seed,
    compiled,
    count,
    finite_floats,
    generator,
    non_negative,
)
from mfinv.cosmology import Universe, universe_or_default, warn_if_extrapolated
from mfinv.errors import InputError
from mfinv.mesh import Mesh, Modes, Shape, accelerate, assign, downhill
from mfinv.parallel import in_parallel
from mfinv.simulate._box import Box
from mfinv.simulate._particles import Particles

DEFAULT_STEPS = 30
_START_REDSHIFT = 49.0
_BYTES_PER_PARTICLE = 108  # at the peak, which is while smoothing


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
        That at which the box is wanted.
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
    shape, size, redshift, rng, universe, n_steps, start_redshift
        As for :func:`particle_mesh`.
    linear_contrast : array_like, optional
        Your own initial δ at the centres of the cells, in place of a random one, as linear
        theory would have it at ``redshift``.
    """
    mesh = Mesh(shape, size)
    mesh.require_memory(_BYTES_PER_PARTICLE, "a simulation")
    universe = universe_or_default(universe)
    redshifts = _schedule(start_redshift, non_negative(redshift, "redshift"), n_steps)
    if linear_contrast is None:
        modes = _linear_modes(mesh, universe, redshift, rng)
    else:
        contrast = finite_floats(linear_contrast, "linear_contrast")
        if contrast.shape != mesh.shape:
            raise InputError(f"linear_contrast has shape {contrast.shape}, not {mesh.shape}")
        modes = mesh.transform(contrast)
    return _move_particles(mesh, universe, modes, redshifts)


def _move_particles(mesh: Mesh, universe: Universe, modes: Modes, redshifts: Floats) -> Particles:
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

    velocities = np.stack([_displacement(mesh, modes, axis).ravel() for axis in range(3)], axis=1)
    positions = _cell_centres(mesh)
    gravity = _MeshForce(mesh) if len(redshifts) > 1 else None
    now = 0.0
    with Progress("gravity", len(redshifts) - 1) as progress:
        for step in range(1, len(redshifts)):
            assert gravity is not None
            middle = (growth[step - 1] + growth[step]) / 2
            _drift(mesh, positions, velocities, middle - now)
            now = middle
            drag = momentum[step - 1] / momentum[step]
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


class _MeshForce:
    """Solves ∇²φ = δ for one particle a cell, and gives the force −∇φ in Mpc/h.

    The nodes are the cells' corners. Particles start at the centres, half way between nodes,
    where the assigned density responds linearly to a small displacement.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._force = np.empty((*mesh.shape[:2], 3, mesh.shape[2]), dtype=np.float32)
        self._green = mesh.isotropic(lambda k: -(k**-2.0))
        for axis in range(3):
            # Assigning and interpolating each blur by a cloud. Undoing that to second order
            # gives long waves their full growth; undoing it exactly would make the force ring.
            half_phase = mesh.wavenumbers(axis) * mesh.cell[axis] / 2
            self._green *= 1 + 2 / 3 * np.sin(half_phase) ** 2

    def force(self, positions: Floats) -> Floats:
        """The ``(nx, ny, 3, nz)`` force on the nodes, in an array that the next call reuses."""
        mesh = self._mesh
        modes = mesh.transform(assign(mesh, positions, offset=0.0))
        modes *= self._green
        return downhill(mesh.to_field(modes), 1 / mesh.cell, self._force)


def _linear_modes(
    mesh: Mesh, universe: Universe, redshift: float, rng: Seed, smoothing: float = 0.0
) -> Modes:
    """A Gaussian density contrast at ``redshift``, whose phases depend on rng and shape alone."""
    power = universe.linear_power(redshift)
    radius = non_negative(smoothing, "smoothing", LENGTH)
    warn_if_extrapolated(universe, 2 * np.pi / max(mesh.size), np.pi / mesh.cell.min())
    modes = mesh.transform(generator(rng).standard_normal(mesh.shape, dtype=np.float32))
    modes *= mesh.isotropic(
        lambda k: np.sqrt(power(k) / mesh.cell.prod()) * np.exp(-0.5 * (k * radius) ** 2)
    )
    return modes


def _displacement(mesh: Mesh, modes: Modes, axis: int) -> Floats:
    """One component of the displacement ψ, in Mpc/h, that makes the contrast δ = −∇·ψ."""
    kernel = mesh.isotropic(lambda k: k**-2.0)
    kernel *= mesh.derivative(axis)
    shifted = modes * kernel
    shifted *= 1j
    return mesh.to_field(shifted)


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
    :func:`lognormal` on small scales.

    Parameters
    ----------
    shape, size, redshift, rng, universe
        As for :func:`particle_mesh`.
    smoothing : float
        The σ of a Gaussian filter on δ, in h⁻¹ Mpc.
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
    """A box of density ∝ exp δ, with the δ and the velocity of :func:`gaussian`.

    Its log density is Gaussian with the linear spectrum, just as a Gaussian prior assumes.

    Parameters
    ----------
    shape, size, redshift, rng, universe
        As for :func:`particle_mesh`.
    smoothing : float
        The σ of a Gaussian filter on δ, in h⁻¹ Mpc.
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

    It has filaments, but particles fly through them.

    Parameters
    ----------
    shape, size, redshift, rng, universe
        As for :func:`particle_mesh`.
    smoothing : float
        The σ of a Gaussian filter on δ, in h⁻¹ Mpc. One near the non-linear scale keeps the
        filaments sharp.
    """
    mesh = Mesh(shape, size)
    mesh.require_memory(_BYTES_PER_PARTICLE, "a Zel'dovich box")
    universe = universe_or_default(universe)
    modes = _linear_modes(mesh, universe, redshift, rng, smoothing)
    particles = _move_particles(mesh, universe, modes, np.array([redshift], dtype=float))
    del modes
    return particles.smoothed(shape)


def _linear_fields(
    mesh: Mesh, universe: Universe, redshift: float, rng: Seed, smoothing: float
) -> tuple[Floats, Floats]:
    mesh.require_memory(30, "a box")
    modes = _linear_modes(mesh, universe, redshift, rng, smoothing)
    velocity = _displacement(mesh, modes, axis=2)
    velocity *= universe.growth_rate(redshift) * universe.kms_per_mpc(redshift)
    return mesh.to_field(modes), velocity
