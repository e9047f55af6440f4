"""Fourier modes along lines that are not periodic."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.special import expit

from mfinv._support import Floats
from mfinv.operators._pointwise import STENCIL, lagrange_weights, on_nodes

_BEND = 1.5  # modes over which the spacing turns from geometric to even
_N_BENT = 24  # modes on each side of the bend; past it they are the FFT's own to 1e-7
_N_DIRECT = 2 * _N_BENT + 1
FEWEST_NODES = 4 * _N_BENT


@dataclass(frozen=True)
class Modes:
    """Wavenumbers and positive weights with which ``Σ weight f(k) ≈ ∫₀^∞ f(k) dk / π``.

    Parameters
    ----------
    origin, step, size
        The regular grid on which FFTs run.
    highest : float
        Wavenumbers beyond this are left out.

    Notes
    -----
    An FFT's wavenumbers make every covariance periodic, and velocities are correlated too far for
    padding to hide that. These are the FFT's, except that the lowest crowd geometrically towards
    zero: the trapezoid rule in ``u``, with ``k ∝ ln(1 + eᵘ)``. It converges exponentially for
    separations up to half the grid's length, however slowly the correlation dies away.
    """

    origin: float
    step: float
    size: int
    highest: float

    @cached_property
    def k(self) -> Floats:
        """The wavenumbers, in rising order."""
        return np.asarray(self._spacing * _BEND * np.logaddexp(0, self._index / _BEND))

    @cached_property
    def weights(self) -> Floats:
        """The weight of each."""
        return np.asarray(self._spacing / np.pi * expit(self._index / _BEND))

    @property
    def _spacing(self) -> float:
        return 2 * math.pi / (self.size * self.step)

    @cached_property
    def _index(self) -> Floats:
        last = min((self.size - 1) // 2, max(math.ceil(self.highest / self._spacing), _N_BENT))
        return np.arange(-_N_BENT, last + 1.0)


class Transform:
    """Between fields at the positions ``z`` and their modes.

    Parameters
    ----------
    modes : Modes
    z : ndarray
        In any order and at any spacing.
    amplitudes : complex ndarray, shape (n_modes, n_fields)
        A factor on each mode of each field.

    Notes
    -----
    Fields are ``(n_fields, n_lines, len(z))``. Modes are ``(n_modes, 2, n_fields, n_lines)``, with
    real and imaginary parts apart so that real matrices can multiply them.
    """

    def __init__(self, modes: Modes, z: Floats, amplitudes: Floats) -> None:
        self.z, self._size = z, modes.size
        self._amplitudes = (amplitudes * np.sqrt(modes.weights)[:, None])[..., None]
        self._of_fft = slice(_N_BENT + 1, len(modes.k) - _N_BENT)
        phase = np.outer(modes.k[:_N_DIRECT], z - modes.origin)
        self._waves = np.concatenate([np.cos(phase), -np.sin(phase)])
        self.sampling = periodic_sampling((z - modes.origin) / modes.step, modes.size)
        self._spreading = self.sampling.T.tocsr()

    def analyse(self, fields: Floats) -> Floats:
        """The modes of some fields: the adjoint of :meth:`synthesise`."""
        columns = np.ascontiguousarray(fields.reshape(-1, len(self.z)).T)
        modes: Any = np.empty((len(self._amplitudes), columns.shape[1]), dtype=complex)
        modes.real[:_N_DIRECT], modes.imag[:_N_DIRECT] = np.split(self._waves @ columns, 2)
        modes[_N_DIRECT:] = fft.rfft(self._spreading @ columns, axis=0)[self._of_fft]
        modes = modes.reshape(-1, *fields.shape[:2])
        modes *= self._amplitudes.conj()
        return np.stack([modes.real, modes.imag], axis=1)

    def synthesise(self, parts: Floats) -> Floats:
        """The fields that have these modes."""
        modes: Any = np.empty(parts[:, 0].shape, dtype=complex)
        modes.real, modes.imag = parts[:, 0], parts[:, 1]
        modes *= self._amplitudes
        modes = modes.reshape(len(modes), -1)
        spectrum = np.zeros((self._size // 2 + 1, modes.shape[1]), dtype=complex)
        np.multiply(modes[_N_DIRECT:], self._size / 2, out=spectrum[self._of_fft])
        columns = self.sampling @ fft.irfft(spectrum, self._size, axis=0, overwrite_x=True)
        direct = modes[:_N_DIRECT]
        columns += self._waves.T @ np.concatenate([direct.real, direct.imag])
        return np.asarray(columns.T.reshape(*parts.shape[2:], len(self.z)))


def periodic_sampling(position: Floats, size: int) -> sparse.csr_array:
    """Reads a periodic grid at positions counted in steps."""
    weights: Floats
    if on_nodes(position):
        first, weights = np.rint(position), np.ones((len(position), 1))
    else:
        first = np.floor(position) - (STENCIL // 2 - 1)
        weights = lagrange_weights(position - first)
    width = weights.shape[1]
    nodes = (first.astype(int)[:, None] + np.arange(width)) % size
    rows = np.arange(len(position) + 1) * width
    return sparse.csr_array((weights.ravel(), nodes.ravel(), rows), (len(position), size))
