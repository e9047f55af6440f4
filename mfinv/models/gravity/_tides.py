"""The flow from waves that are too long for the grid to hold."""

import numpy as np

from mfinv._support import Floats
from mfinv.grid import Grid
from mfinv.mesh import Mesh
from mfinv.priors import InitialConditions

_PER_AXIS = 4


class Tides:
    """A few plane waves that stand for the cell of wavenumbers around zero, in linear theory.

    Matter beyond the grid stretches and shears all of it. The spectra can hardly tell, so these
    waves keep their prior, and only widen the errors of the velocity and the real-space density.
    """

    def __init__(self, mesh: Mesh, grid: Grid, prior: InitialConditions) -> None:
        steps = (np.arange(_PER_AXIS) + 0.5) / _PER_AXIS - 0.5
        fractions = np.stack(np.meshgrid(steps, steps, steps[steps > 0])).reshape(3, -1)
        k = 2 * np.pi * fractions / np.array(mesh.size)[:, None]
        length = np.linalg.norm(k, axis=0)
        variance = prior.power(length) / mesh.volume / len(length)
        self._amplitudes = np.sqrt(variance) * k[2] / length**2
        self._waves = [
            np.exp(1j * np.outer(axis, along)).astype(np.complex64)
            for axis, along in zip((grid.x, grid.y, grid.z), k, strict=True)
        ]
        self.shape = (len(length), 2)

    def displacement(self, unknowns: Floats) -> Floats:
        """That along z on the grid, in h⁻¹ Mpc, for unit Gaussians of this object's ``shape``."""
        x, y, z = self._waves
        weights = (self._amplitudes * (unknowns @ [1, 1j])).astype(np.complex64)
        return np.asarray(((x[:, None] * y * weights) @ z.T).real)
