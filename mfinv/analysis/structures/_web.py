"""The cosmic web, from the tidal tensor."""

import math

import numpy as np
from scipy import fft

from mfinv._support import Floats, Ints, require_memory

WEB_TYPES = "void", "sheet", "filament", "node"

_BYTES_PER_CELL = 60.0


class Tides:
    """Classifies fields of one shape by the number of axes along which gravity squeezes them.

    ``padding`` is the empty space, in h⁻¹ Mpc, that keeps opposite faces from feeling each other.
    """

    def __init__(self, shape: tuple[int, ...], steps: Floats, padding: float) -> None:
        self._shape = shape
        self._padded = [
            fft.next_fast_len(n + min(math.ceil(padding / step), n), real=True)
            for n, step in zip(shape, steps, strict=True)
        ]
        require_memory(_BYTES_PER_CELL * math.prod(self._padded), "this web", "use larger voxels")
        frequencies = zip(
            (fft.fftfreq, fft.fftfreq, fft.rfftfreq), self._padded, steps, strict=True
        )
        self._k = np.ix_(*(of(n, step).astype(np.float32) for of, n, step in frequencies))

    def types(self, density: Floats, threshold: float) -> Ints:
        """How many eigenvalues of ``∂ᵢ∂ⱼ ∇⁻² density`` exceed ``threshold``, in each voxel."""
        (kx, ky, kz), (nx, ny, nz) = self._k, self._shape
        squares = kx**2 + ky**2 + kz**2
        squares[0, 0, 0] = np.inf
        potential = fft.rfftn(density.astype(np.float32), self._padded) / squares
        xx, yy, xy, xz, yz = (
            fft.irfftn(potential * (a * b), self._padded, overwrite_x=True)[:nx, :ny, :nz].copy()
            for a, b in ((kx, kx), (ky, ky), (kx, ky), (kx, kz), (ky, kz))
        )
        zz = density.astype(np.float32) - xx - yy
        for diagonal in (xx, yy, zz):
            diagonal -= threshold
        # By Descartes' rule, each positive eigenvalue is a change of sign in the characteristic
        # polynomial, which costs far less than the eigenvalues would.
        trace = xx + yy + zz
        minors = xx * yy + yy * zz + zz * xx - xy**2 - xz**2 - yz**2
        determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - 2 * yz * xz) - yy * xz**2
        first, second, third = trace > 0, minors <= 0, determinant > 0
        return np.asarray(first.astype(np.int8) + (first != second) + (second != third))
