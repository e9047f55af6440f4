"""A preconditioner for banded Jacobians: each sightline solved on its own."""

import numpy as np
from scipy.linalg import solve_triangular

from mfinv._support import Floats, Ints, compiled, offsets_of, require_memory
from mfinv.errors import InputError
from mfinv.operators import BandedJacobian, SymmetricOperator
from mfinv.parallel import in_parallel

_JITTER = 1e-7  # of the variance: keeps the inverse of a smooth kernel finite
_NEGLIGIBLE = 1e-3  # signal-to-noise ratio of the entries trimmed from each end of a band
_WIDEST_BAND = 384  # pixels; CG mends the few columns of damped lines that this cuts


class LineFactor(SymmetricOperator):
    """``S⁻¹`` as if the sightlines were independent, by a banded Cholesky factor for each.

    Parameters
    ----------
    jacobian : BandedJacobian
        G.
    noise : ndarray, shape (n_pixels,)
        Variances, all positive.
    lagged : ndarray, shape (n_lags, n_fields, n_fields)
        The prior along a line: ``lagged[k, a, b]`` is the covariance of field ``a`` at one node
        with field ``b`` at ``k`` nodes before it.
    sigma : ndarray, optional
        A factor on the prior's standard deviation, which broadcasts to the Jacobian's input.

    Notes
    -----
    The prior is replaced by the autoregressive process that matches ``lagged``, whose inverse
    ``Q`` is banded; two lags are exact for an exponential kernel. With ``A = C_d^(−1/2) G``,
    Woodbury's identity gives ``S⁻¹ = C_d^(−1/2) [I − A (Q + AᵀA)⁻¹ Aᵀ] C_d^(−1/2)``, and
    ``Q + AᵀA`` is banded too. Time and memory are linear in the pixels.

    Attributes
    ----------
    log_determinant : float
        That of the approximation to ``S``.
    """

    def __init__(
        self, jacobian: BandedJacobian, noise: Floats, lagged: Floats, sigma: Floats | None = None
    ) -> None:
        n_fields, n_lines, n_nodes = jacobian.dims
        if noise.shape != jacobian.dimsd or (noise <= 0).any():
            raise InputError(f"noise must be {jacobian.dimsd[0]} positive variances")
        if lagged.shape[1:] != (n_fields, n_fields):
            raise InputError(f"lagged must have shape (n_lags, {n_fields}, {n_fields})")
        super().__init__(jacobian.dimsd, "LineFactor")
        deviations = np.sqrt(np.diag(lagged[0]))
        precision, prior_log_determinant = _banded_precision(
            lagged[:n_nodes] / np.outer(deviations, deviations), n_nodes
        )
        columns = deviations[:, None, None] * (1.0 if sigma is None else sigma)
        self._whiten = 1 / np.sqrt(noise)
        self._jacobian = _trimmed(jacobian, self._whiten, np.broadcast_to(columns, jacobian.dims))
        bands = (self._jacobian.first, self._jacobian.bounds)
        lengths = _profile(*bands, n_fields, precision.shape[1])
        self._rows = offsets_of(lengths.ravel())
        require_memory(8.0 * self._rows[-1], "the banded preconditioner", "use a larger step")
        self._factor = np.empty(self._rows[-1])
        self._cost = len(self._factor) / max(n_lines, 1)
        arrays = (*bands, self._jacobian.weights, precision, self._rows, self._factor)
        in_parallel(lambda a, b: _factorise(*arrays, a, b), n_lines, 16 * self._cost)
        pivots = self._factor[self._rows[1:] - 1]
        self.log_determinant = float(
            np.log(noise).sum() + n_lines * prior_log_determinant - 2 * np.log(pivots).sum()
        )

    def forward(self, x: Floats) -> Floats:
        white = x * self._whiten
        fields = self._jacobian.rmatvec(white).reshape(self._jacobian.dims)
        interleaved = np.ascontiguousarray(fields.transpose(1, 2, 0))
        lines = interleaved.reshape(fields.shape[1], fields.shape[0] * fields.shape[2])
        in_parallel(
            lambda a, b: _solve(self._rows, self._factor, lines, a, b), len(lines), self._cost
        )
        white -= self._jacobian.matvec(interleaved.transpose(2, 0, 1).ravel())
        return white * self._whiten


def _banded_precision(lagged: Floats, n_nodes: int) -> tuple[Floats, float]:
    """The lower band of Q with the fields interleaved, diagonal last, and ``ln det Q⁻¹``."""
    n_lags, n_fields, _ = lagged.shape
    width, n = n_lags * n_fields, n_nodes * n_fields
    lag = np.arange(n_lags)[:, None] - np.arange(n_lags)
    blocks = lagged.take(np.abs(lag), axis=0)
    blocks[lag < 0] = blocks[lag < 0].swapaxes(1, 2)
    window = blocks.swapaxes(1, 2).reshape(width, width)
    jitter = 1e-13 if n_lags <= 2 else _JITTER
    jitter += 2 * max(0.0, -np.linalg.eigvalsh(window)[0])
    cholesky = np.linalg.cholesky(window + jitter * np.eye(width))
    innovations = solve_triangular(cholesky, np.eye(width), lower=True)
    # The first window has an innovation for each of its nodes; each later window adds its last.
    last = innovations[-n_fields:]
    band = np.zeros((n, width))
    _add_windows(band, innovations.T @ innovations, last.T @ last, n_fields)
    logs = 2 * np.log(np.diag(cholesky))
    return band, float(logs.sum() + (n_nodes - n_lags) * logs[-n_fields:].sum())


def _trimmed(jacobian: BandedJacobian, whiten: Floats, columns: Floats) -> BandedJacobian:
    """The whitened Jacobian, less the ends of its bands that the noise drowns."""
    first, length = np.empty((2, jacobian.first.size), dtype=np.int64)
    scales = (whiten * jacobian.slope, columns.reshape(len(columns), first.size).copy())
    source = (jacobian.first.ravel(), jacobian.bounds, jacobian.weights, *scales)
    cost = jacobian.weights.size / max(first.size, 1)
    in_parallel(lambda a, b: _find_cores(*source, first, length, a, b), len(first), cost)
    bounds = offsets_of(length)
    weights = np.empty((len(columns), bounds[-1]))
    in_parallel(lambda a, b: _copy_cores(*source, first, bounds, weights, a, b), len(first), cost)
    shape = jacobian.first.shape
    return BandedJacobian(jacobian.offsets, first.reshape(shape), length.reshape(shape), weights)


@compiled
def _add_windows(band: Floats, opening: Floats, later: Floats, stride: int) -> None:
    n, width = band.shape
    for start in range(0, n - width + 1, stride):
        window = later if start else opening
        for i in range(width):
            row = band[start + i, width - 1 - i :]
            for j in range(i + 1):
                row[j] += window[i, j]


@compiled
def _find_cores(
    first: Ints,
    bounds: Ints,
    weights: Floats,
    rows: Floats,
    columns: Floats,
    core_first: Ints,
    core_length: Ints,
    a: int,
    b: int,
) -> None:
    for column in range(a, b):
        low, high, peak, peak_size = bounds[column + 1] - bounds[column], 0, 0, 0.0
        scales = rows[first[column] :]
        for field in range(len(weights)):
            band = weights[field, bounds[column] : bounds[column + 1]]
            for k in range(len(band)):
                size = abs(band[k] * scales[k] * columns[field, column])
                if size > _NEGLIGIBLE:
                    low, high = min(low, k), max(high, k + 1)
                    if size > peak_size:
                        peak, peak_size = k, size
        if high - low > _WIDEST_BAND:
            low, high = max(low, peak - _WIDEST_BAND // 2), min(high, peak + _WIDEST_BAND // 2)
        core_first[column], core_length[column] = first[column] + low, max(high - low, 0)


@compiled
def _copy_cores(
    first: Ints,
    bounds: Ints,
    weights: Floats,
    rows: Floats,
    columns: Floats,
    core_first: Ints,
    core_bounds: Ints,
    cores: Floats,
    a: int,
    b: int,
) -> None:
    for field in range(len(weights)):
        for column in range(a, b):
            core = cores[field, core_bounds[column] : core_bounds[column + 1]]
            band = weights[field, bounds[column] + core_first[column] - first[column] :]
            scales = rows[core_first[column] :]
            for k in range(len(core)):
                core[k] = band[k] * scales[k] * columns[field, column]


@compiled
def _profile(first: Ints, bounds: Ints, n_fields: int, prior_width: int) -> Ints:
    """The length of each row of the factor: back to the first node that shares a pixel."""
    n_lines, n_nodes = first.shape
    lengths = np.empty((n_lines, n_nodes * n_fields), np.int64)
    furthest = np.empty(n_nodes, np.int64)  # the last pixel that this or an earlier node touches
    for line in range(n_lines):
        touched = oldest = 0
        for node in range(n_nodes):
            run = bounds[line * n_nodes + node + 1] - bounds[line * n_nodes + node]
            if run:
                touched = max(touched, first[line, node] + run)
            furthest[node] = touched
            if run:
                while oldest and furthest[oldest - 1] > first[line, node]:
                    oldest -= 1
                while furthest[oldest] <= first[line, node]:
                    oldest += 1
            for field in range(n_fields):
                row = node * n_fields + field
                shared = row + 1 - (oldest if run else node) * n_fields
                lengths[line, row] = max(shared, min(row + 1, prior_width))
    return lengths


@compiled
def _factorise(
    first: Ints,
    bounds: Ints,
    weights: Floats,
    precision: Floats,
    rows: Ints,
    factor: Floats,
    a: int,
    b: int,
) -> None:
    """Form each row of ``Q + AᵀA`` and reduce it at once. Rows end in one over their pivot."""
    n_fields, n_nodes = len(weights), first.shape[1]
    n, prior_width = precision.shape
    flat = weights.ravel()
    start, stop, base = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    for line in range(a, b):
        for i in range(n):
            column = line * n_nodes + i // n_fields
            start[i] = first[line, i // n_fields]
            stop[i] = start[i] + bounds[column + 1] - bounds[column]
            base[i] = (i % n_fields) * weights.shape[1] + bounds[column] - start[i]
            end_i = rows[line * n + i + 1]
            length_i = end_i - rows[line * n + i]
            for back in range(length_i - 1, -1, -1):
                j = i - back
                low = max(start[i], start[j])
                total = _dot(flat, base[i] + low, base[j] + low, min(stop[i], stop[j]) - low)
                if back < prior_width:
                    total += precision[i, prior_width - 1 - back]
                entry, pivot = end_i - 1 - back, rows[line * n + j + 1] - 1
                shared = min(length_i - 1 - back, pivot - rows[line * n + j])
                reduced = total - _dot(factor, entry - shared, pivot - shared, shared)
                if back:
                    factor[entry] = reduced * factor[pivot]
                else:
                    factor[entry] = 1 / np.sqrt(max(reduced, 1e-14 * total))


@compiled
def _dot(array: Floats, first: int, second: int, n: int) -> float:
    total = 0.0
    for k in range(n):
        total += array[np.uint64(first + k)] * array[np.uint64(second + k)]
    return total


@compiled
def _solve(rows: Ints, factor: Floats, lines: Floats, a: int, b: int) -> None:
    n = lines.shape[1]
    for line in range(a, b):
        for i in range(n):
            row = factor[rows[line * n + i] : rows[line * n + i + 1]]
            x = lines[line, i + 1 - len(row) :]
            total = 0.0
            for k in range(len(row) - 1):
                total += row[k] * x[k]
            lines[line, i] = (lines[line, i] - total) * row[-1]
        for i in range(n - 1, -1, -1):
            row = factor[rows[line * n + i] : rows[line * n + i + 1]]
            x = lines[line, i + 1 - len(row) :]
            lines[line, i] = value = lines[line, i] * row[-1]
            for k in range(len(row) - 1):
                x[k] -= row[k] * value
