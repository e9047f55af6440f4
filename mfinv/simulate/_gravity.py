"""The force that particles feel on a periodic mesh."""

import numpy as np

from mfinv._support import Floats, compiled
from mfinv.parallel import in_parallel
from mfinv.simulate import _cloud_in_cell
from mfinv.simulate._mesh import Mesh


class Gravity:
    """Solves ∇²φ = δ for one particle a cell, and gives the force −∇φ in Mpc/h.

    The nodes are the cells' corners. Particles start at the centres, half way between nodes,
    where the assigned density responds linearly to a small displacement.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._force = np.empty((*mesh.shape, 3), dtype=np.float32)
        self._green = mesh.isotropic(lambda k: -(k**-2.0))
        for axis in range(3):
            # Assigning and interpolating each blur by a cloud. Undoing that to second order
            # gives long waves their full growth; undoing it exactly would make the force ring.
            half_phase = mesh.wavenumbers(axis) * mesh.cell[axis] / 2
            self._green *= 1 + 2 / 3 * np.sin(half_phase) ** 2

    def force(self, positions: Floats) -> Floats:
        """The ``(nx, ny, nz, 3)`` force on the nodes, in an array that the next call reuses."""
        mesh = self._mesh
        modes = mesh.transform(_cloud_in_cell.assign(mesh, positions, offset=0.0))
        modes *= self._green
        potential = mesh.to_field(modes)
        scale = (1 / (12 * mesh.cell)).astype(np.float32)
        in_parallel(
            lambda first, last: _downhill(potential, scale, self._force, first, last),
            len(potential),
            potential[0].size,
        )
        return self._force


@compiled
def _downhill(potential: Floats, scale: Floats, force: Floats, first: int, last: int) -> None:
    """Minus the gradient, by differences of fourth order."""
    nx, ny, nz = potential.shape
    row = np.empty(nz + 4, dtype=np.float32)
    for i in range(first, last):
        for j in range(ny):
            for k in range(nz):
                row[k + 2] = potential[i, j, k]
            row[0], row[1], row[-2], row[-1] = row[nz], row[nz + 1], row[2], row[3]
            i1, i2, j1, j2 = (i + 1) % nx, (i + 2) % nx, (j + 1) % ny, (j + 2) % ny
            for k in range(nz):
                force[i, j, k, 0] = scale[0] * (
                    8 * (potential[i - 1, j, k] - potential[i1, j, k])
                    - (potential[i - 2, j, k] - potential[i2, j, k])
                )
                force[i, j, k, 1] = scale[1] * (
                    8 * (potential[i, j - 1, k] - potential[i, j1, k])
                    - (potential[i, j - 2, k] - potential[i, j2, k])
                )
                force[i, j, k, 2] = scale[2] * (
                    8 * (row[k + 1] - row[k + 3]) - (row[k] - row[k + 4])
                )
