"""The linear density field from which every kind of box grows."""

import numpy as np

from mfinv._support import LENGTH, Floats, Seed, generator, non_negative
from mfinv.cosmology import Universe, warn_if_extrapolated
from mfinv.mesh import Mesh, Modes


def linear_modes(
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


def displacement(mesh: Mesh, modes: Modes, axis: int) -> Floats:
    """One component of the displacement ψ, in Mpc/h, that makes the contrast δ = −∇·ψ."""
    kernel = mesh.isotropic(lambda k: k**-2.0)
    kernel *= mesh.derivative(axis)
    shifted = modes * kernel
    shifted *= 1j
    return mesh.to_field(shifted)
