"""Replace the pixels on a stretch of each sightline by the few sums of them that hold signal."""

import numpy as np

from mfinv._support import Floats, Ints, offsets_of, row_of_each
from mfinv.inference.uncertainty._rows import Rows
from mfinv.kernels import Kernel
from mfinv.solvers import low_rank_root

_LARGEST = 1024  # nodes or pixels of a stretch that is worth the eigenvectors
_ENTRIES_AT_ONCE = 1 << 20


def compressed(rows: Rows, along: Kernel, negligible: float) -> Rows:
    """Each line's signal-to-noise eigenmodes, or ``rows`` itself if they are too dear.

    Modes are orthonormal, so their noise is still white. Those whose ratio of signal to noise
    variance is below ``negligible`` times the lesser of 1 and their line's best are dropped.
    """
    lines, lengths = np.unique(rows.line, return_counts=True)
    if max(len(rows.nodes), lengths.max()) > _LARGEST:
        return rows
    strongest = max(float(np.abs(rows.weights.data).max(initial=0)) ** 2, 1.0)
    root = low_rank_root(along(np.abs(rows.z[:, None] - rows.z)), 1e-3 * negligible / strongest)
    offsets, found, owners = offsets_of(lengths), [], []
    step = max(1, _ENTRIES_AT_ONCE // (lengths.max() * len(rows.nodes)))
    for start in range(0, len(lines), step):
        bounds = offsets[start : start + step + 1]
        weights = rows.weights[bounds[0] : bounds[-1]].toarray()
        line, modes = _modes(weights, bounds - bounds[0], root, negligible)
        found.append(modes)
        owners.append(lines[start + line])
    return Rows(rows.lines, rows.fields, np.concatenate(owners), rows.nodes, np.concatenate(found))


def _modes(weights: Floats, offsets: Ints, root: Floats, negligible: float) -> tuple[Ints, Floats]:
    line = row_of_each(offsets)
    padded = np.zeros((len(offsets) - 1, np.diff(offsets).max(), weights.shape[1]))
    padded[line, np.arange(len(line)) - offsets[line]] = weights
    signal = padded @ root
    if signal.shape[1] <= signal.shape[2]:
        ratios, vectors = np.linalg.eigh(signal @ signal.mT)
    else:  # the same eigenvalues, from the smaller product
        ratios, vectors = np.linalg.eigh(signal.mT @ signal)
        vectors = signal @ vectors / np.sqrt(np.maximum(ratios, 1e-200))[:, None]
    best = ratios[:, -1:]
    kept = ratios > np.maximum(negligible * np.minimum(best, 1), 1e-14 * best)
    return np.nonzero(kept)[0], (vectors.mT @ padded)[kept]
