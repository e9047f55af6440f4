"""Stationary covariance along the line of sight, by FFT."""

import threading
from typing import Any

import numpy as np
import pyfftw

from mfinv._support import Floats, compiled, count, positive, recycled_array
from mfinv.kernels import Kernel, reach
from mfinv.operators._base import SymmetricOperator
from mfinv.parallel import in_parallel

_BATCH_ELEMENTS = 1 << 14  # complex numbers transformed at once; two such buffers fit in L2
_ROUNDOFF = 1e-16
_TINY = 1e-300


class AlongCovariance(SymmetricOperator):
    """Correlate the nodes of a regular lattice along each line.

    Parameters
    ----------
    kernel : Kernel
    dims : (n_lines, n_nodes)
    step : float
        Distance between nodes.

    Notes
    -----
    ``y[l, i] = Σ_j kernel(|i − j| step) x[l, j]``. The Toeplitz matrix is embedded in a circulant
    one, padded with zeros by the kernel's reach so that nothing wraps around, and applied by
    pyFFTW in ``O(n log n)`` a line. The kernel is real, so two lines ride in one complex
    transform, which FFTW both plans and runs faster than two real ones. Each is first
    scaled to unit size, so that neither a NaN nor the roundoff of a huge line reaches the other.
    """

    def __init__(self, kernel: Kernel, dims: tuple[int, int], step: float) -> None:
        n_lines, n_nodes = count(dims[0], "n_lines", 0), count(dims[1], "n_nodes")
        super().__init__((n_lines, n_nodes), "K_along")
        step = positive(step, "step")
        n_lags = int(min(n_nodes - 1, reach(kernel, _ROUNDOFF) / step))
        self._size = fast_length(n_nodes + n_lags)
        column = np.zeros(self._size)
        lags = np.arange(-n_lags, n_lags + 1)
        column[lags] = kernel(np.abs(lags) * step)
        self._spectrum = np.ascontiguousarray(np.fft.fft(column).real) / self._size
        self._batch = max(1, min(_BATCH_ELEMENTS // self._size, (n_lines + 1) // 2))
        self._of_thread = _PerThread()

    def forward(self, x: Floats) -> Floats:
        y = recycled_array(x.shape)
        lines_per_batch = 2 * self._batch

        def convolve(first_batch: int, last_batch: int) -> None:
            forward, backward = self._plans()
            for batch in range(first_batch, last_batch):
                lines = slice(batch * lines_per_batch, (batch + 1) * lines_per_batch)
                sizes = _pack(x[lines], forward.input_array)
                forward.execute()
                _filter(forward.output_array, self._spectrum)
                backward.execute()
                _unpack(backward.output_array, sizes, y[lines])

        in_parallel(convolve, -(-len(x) // lines_per_batch), lines_per_batch * self._size)
        return y

    def _plans(self) -> tuple[Any, Any]:
        """This thread's plans: a plan owns its buffers, so threads cannot share one."""
        if not hasattr(self._of_thread, "plans"):
            shape = (self._batch, self._size)
            lines, modes = (pyfftw.empty_aligned(shape, np.complex128) for _ in range(2))
            flags = ("FFTW_ESTIMATE",)  # measuring would cost more than a small solve
            self._of_thread.plans = (
                pyfftw.FFTW(lines, modes, flags=flags),
                pyfftw.FFTW(modes, lines, direction="FFTW_BACKWARD", flags=flags),
            )
        plans: tuple[Any, Any] = self._of_thread.plans
        return plans


class _PerThread(threading.local):
    """A copy, pickled or deep, starts empty and makes its own plans."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _PerThread, ()


def fast_length(n: int) -> int:
    """The least of 2ᵏ, 3·2ᵏ and 5·2ᵏ that holds ``n``: unmeasured plans are best at these."""
    return min(factor << ((n - 1) // factor).bit_length() for factor in (1, 3, 5))


@compiled
def _pack(lines: Floats, packed: Any) -> Floats:
    """Returns each line's size, by which it was divided. One that is not finite is left out."""
    n_lines, n_nodes = lines.shape
    sizes, zeros = np.zeros(2 * len(packed)), np.zeros(n_nodes)
    for line in range(n_lines):
        size = 0.0
        for node in range(n_nodes):
            size += abs(lines[line, node])
        sizes[line] = size if size < np.inf else np.nan
    for pair in range(len(packed)):
        real, real_scale = _scaled_line(lines, sizes, 2 * pair, zeros)
        imag, imag_scale = _scaled_line(lines, sizes, 2 * pair + 1, zeros)
        for node in range(n_nodes):
            packed[pair, node] = complex(real[node] * real_scale, imag[node] * imag_scale)
        padding = packed[pair, n_nodes:]
        for node in range(len(padding)):
            padding[node] = 0
    return sizes


@compiled
def _scaled_line(lines: Floats, sizes: Floats, line: int, zeros: Floats) -> tuple[Floats, float]:
    return (lines[line], 1 / sizes[line]) if sizes[line] > _TINY else (zeros, 0.0)


@compiled
def _filter(modes: Any, spectrum: Floats) -> None:
    for pair in range(len(modes)):
        for k in range(len(spectrum)):
            mode = modes[pair, k]
            modes[pair, k] = complex(mode.real * spectrum[k], mode.imag * spectrum[k])


@compiled
def _unpack(packed: Any, sizes: Floats, lines: Floats) -> None:
    for line in range(len(lines)):
        pair, size = packed[line // 2], sizes[line]
        if line % 2:
            for node in range(lines.shape[1]):
                lines[line, node] = pair[node].imag * size
        else:
            for node in range(lines.shape[1]):
                lines[line, node] = pair[node].real * size
