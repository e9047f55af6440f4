"""Periodic meshes, and the particles that move on them: for simulations and for fits alike."""

from mfinv.mesh._cloud_in_cell import (
    accelerate,
    assign,
    count_adjoint,
    count_change,
    count_moved,
    interpolate,
)
from mfinv.mesh._differences import divergence, downhill, laplacian
from mfinv.mesh._mesh import Mesh, Modes, SerialMesh, Shape, box_size

__all__ = [
    "Mesh",
    "Modes",
    "SerialMesh",
    "Shape",
    "accelerate",
    "assign",
    "box_size",
    "count_adjoint",
    "count_change",
    "count_moved",
    "divergence",
    "downhill",
    "interpolate",
    "laplacian",
]
