"""Covariance along the line of sight: by FFT, by two sweeps, or as a band."""

import threading
from typing import Any

import numpy as np
import pyfftw
from numpy.typing import ArrayLike

from mfinv._support import Floats, compiled, count, finite_floats, positive, recycled_array
from mfinv.errors import InputError
from mfinv.kernels import Kernel, reach
from mfinv.operators._base import Operator, SymmetricOperator
from mfinv.parallel import in_parallel

_BATCH_ELEMENTS = 1 << 14  # complex numbers transformed at once; two such buffers fit in L2
_ROUNDOFF = 1e-16
_TINY = 1e-300

_TARGETS_PER_BLOCK = 64
_SOURCES_PER_BLOCK = 2048


class AlongCovariance(SymmetricOperator):
    """Correlate the nodes of a regular lattice along each line.

    Parameters
    ----------
    kernel : Kernel
        The correlation as a function of distance.
    dims : (n_lines, n_nodes)
        The shape of a field.
    step : float
        Distance between nodes.

    Notes
    -----
    ``y[l, i] = Σ_j kernel(|i − j| step) x[l, j]``. The Toeplitz matrix is embedded in a circulant
    one, padded with zeros by the kernel's reach so that nothing wraps around, and applied by
    pyFFTW in ``O(n log n)`` a line. The kernel is real, so two lines ride in one complex
    transform, which FFTW both plans and runs faster than two real ones. Each is first
    scaled to unit size, so that neither a NaN nor the roundoff of a huge line reaches the other.

    Examples
    --------
    >>> K = mfinv.operators.AlongCovariance(mfinv.Gaussian(1.0), dims=(1, 3), step=1.0)
    >>> (K @ np.array([1.0, 0, 0])).round(3).tolist()
    [1.0, 0.607, 0.135]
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


class MarkovCovariance(SymmetricOperator):
    """Correlate unevenly spaced nodes along each line with ``exp(−|Δz| / length)``, exactly.

    Parameters
    ----------
    length : float
        The correlation length.
    z : array_like, shape (n_nodes,)
        In rising order.
    n_lines : int
        How many lines there are.

    Notes
    -----
    ``y[l, i] = Σ_j exp(−|z[i] − z[j]| / length) x[l, j]``. Interpolating this kinked kernel from a
    regular lattice converges only in first order. But it is a product of the decays between
    neighbours, so one sweep each way applies it in ``O(n)``.

    Examples
    --------
    >>> K = mfinv.operators.MarkovCovariance(1.0, z=[0, 1, 3], n_lines=1)
    >>> (K @ np.array([1.0, 0, 0])).round(3).tolist()
    [1.0, 0.368, 0.05]
    """

    def __init__(self, length: float, z: ArrayLike, n_lines: int) -> None:
        nodes = finite_floats(z, "z")
        if nodes.ndim != 1 or nodes.size == 0 or (np.diff(nodes) < 0).any():
            raise InputError("z must be a 1D array in rising order")
        dims = (count(n_lines, "n_lines", 0), len(nodes))
        super().__init__(dims, "K_along")
        self._decay = np.exp(-np.diff(nodes) / positive(length, "length"))

    def forward(self, x: Floats) -> Floats:
        y = recycled_array(x.shape)
        in_parallel(lambda a, b: _sweep(self._decay, x[a:b], y[a:b]), len(x), x.shape[1])
        return y


@compiled
def _sweep(decay: Floats, x: Floats, y: Floats) -> None:
    for line in range(len(x)):
        y[line, 0] = from_below = x[line, 0]
        for gap in range(len(decay)):
            from_below = from_below * decay[gap] + x[line, gap + 1]
            y[line, gap + 1] = from_below
        from_above = 0.0
        for gap in range(len(decay) - 1, -1, -1):
            from_above = (from_above + x[line, gap + 1]) * decay[gap]
            y[line, gap] += from_above


class AlongCrossCovariance(Operator):
    """Carry a field from ``source`` positions on each line to ``target`` positions.

    Parameters
    ----------
    kernel : Kernel
        The correlation as a function of distance.
    target, source : array_like
        Positions along the line of sight, in any order and at any spacing.
    n_lines : int
        How many lines there are.

    Notes
    -----
    ``y[l, i] = Σ_j kernel(|target[i] − source[j]|) x[l, j]``. The matrix is banded, and each block
    of the band is made when it is needed and then dropped.

    Examples
    --------
    >>> K = mfinv.operators.AlongCrossCovariance(mfinv.Gaussian(1.0), [2.0, 0.0], [0.0, 1.0], 1)
    >>> K.todense().round(3).tolist()
    [[0.135, 0.607], [1.0, 0.607]]
    """

    def __init__(self, kernel: Kernel, target: ArrayLike, source: ArrayLike, n_lines: int) -> None:
        self._kernel = kernel
        self._target = finite_floats(target, "target")
        self._source = finite_floats(source, "source")
        if self._target.ndim != 1 or self._source.ndim != 1:
            raise InputError("target and source must be 1D arrays of positions")
        n_lines = count(n_lines, "n_lines", 0)
        super().__init__((n_lines, len(self._source)), (n_lines, len(self._target)), "K_along")
        self._reach = reach(kernel, _ROUNDOFF)

    def forward(self, x: Floats) -> Floats:
        return self._carry(x, self._source, self._target)

    def backward(self, y: Floats) -> Floats:
        return self._carry(y, self._target, self._source)

    def _carry(self, x: Floats, source: Floats, target: Floats) -> Floats:
        if (np.diff(source) < 0).any():
            order = np.argsort(source)
            x, source = x[:, order], source[order]
        order = np.argsort(target)
        y = np.empty((len(x), len(target)))

        def fill(first_block: int, last_block: int) -> None:
            for block in range(first_block, last_block):
                columns = order[block * _TARGETS_PER_BLOCK : (block + 1) * _TARGETS_PER_BLOCK]
                z = target[columns]
                low, high = np.searchsorted(source, [z[0] - self._reach, z[-1] + self._reach])
                total = np.zeros((len(x), len(z)))
                for start in range(low, high, _SOURCES_PER_BLOCK):
                    near = slice(start, min(start + _SOURCES_PER_BLOCK, high))
                    total += x[:, near] @ self._kernel(np.abs(source[near, None] - z))
                y[:, columns] = total

        in_parallel(
            fill, -(-len(target) // _TARGETS_PER_BLOCK), _TARGETS_PER_BLOCK * (len(x) + 256)
        )
        return y
