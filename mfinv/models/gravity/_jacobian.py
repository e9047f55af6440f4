"""The model's derivative by the linear density, in double precision."""

import numpy as np

from mfinv._support import Floats
from mfinv.mesh import Mesh
from mfinv.models.gravity._particles import Absorbers, Particles
from mfinv.models.gravity._sightlines import Sightlines
from mfinv.operators import Operator


class GravityJacobian(Operator):
    """G: from a change of the linear density to that of the pixels.

    Notes
    -----
    ``G = B diag(slope) L D ∇⁻²``. D is the derivative of the absorbers' density by their potential,
    L reads it along the sightlines, the slope is that of the flux law, and B blurs into pixels.
    """

    def __init__(
        self, mesh: Mesh, absorbers: Absorbers, slope: Floats, sightlines: Sightlines
    ) -> None:
        super().__init__(mesh.shape, sightlines.stencil.shape[0], "G")
        self._mesh, self._absorbers, self._slope, self._lines = mesh, absorbers, slope, sightlines
        self._green = green(mesh)

    def forward(self, x: Floats) -> Floats:
        change = self._absorbers.change(Particles(self._potential(x), self._mesh.cell[0]))
        spectra = self._slope * self._lines.of(change)
        return np.asarray(self._lines.stencil.matvec(spectra.ravel()))

    def backward(self, y: Floats) -> Floats:
        spectra, pull = self._lines.stencil.rmatvec(y), np.zeros(self.dims)
        self._lines.add_to(pull, self._slope * spectra.reshape(self._slope.shape))
        return self._potential(self._absorbers.pull(pull)[0])

    def _potential(self, source: Floats) -> Floats:
        return self._mesh.to_field(self._mesh.transform(source) * self._green)


def green(mesh: Mesh) -> Floats:
    """∇⁻² for each mode, a little sharpened.

    Counting the particles and reading the count each blur by a cloud. Undoing that to second order
    gives the waves that sightlines share their full power, and the shortest are left alone.
    """
    area = mesh.cell[0] ** 2
    return mesh.isotropic(lambda k: -(k**-2.0) - area / 6 * np.exp(-(k**2) * area / 4))
