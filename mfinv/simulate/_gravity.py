"""The force that particles feel on a periodic mesh."""

import numpy as np

from mfinv._support import Floats
from mfinv.mesh import Mesh, assign, downhill


class MeshForce:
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
