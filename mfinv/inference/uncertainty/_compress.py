"""Replace the pixels on a stretch of each sightline by the few sums of them that hold signal."""

from typing import Any

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints, elements_of, offsets_of, row_of_each
from mfinv.inference import _thresholds as thresholds
from mfinv.inference.uncertainty._rows import Rows
from mfinv.kernels import Kernel
from mfinv.solvers import low_rank_root


def compressed(rows: Rows, along: Kernel, negligible: float) -> tuple[Rows, Any] | None:
    """Each line's signal-to-noise eigenmodes and their sparse weights on ``rows``, unless too dear.

    Modes are orthonormal, so their noise is still white. Those whose ratio of signal to noise
    variance is below ``negligible`` times the lesser of 1 and their line's best are dropped.
    """
    lines, lengths = np.unique(rows.line, return_counts=True)
    if max(len(rows.nodes), lengths.max()) > thresholds.LARGEST_COMPRESSED:
        return None
    strongest = max(float(np.abs(rows.weights.data).max(initial=0)) ** 2, 1.0)
    root = low_rank_root(along(np.abs(rows.z[:, None] - rows.z)), 1e-3 * negligible / strongest)
    offsets, found, owners, mixings = offsets_of(lengths), [], [], []
    step = max(1, thresholds.ENTRIES_AT_ONCE // 4 // (lengths.max() * len(rows.nodes)))
    for start in range(0, len(lines), step):
        bounds = offsets[start : start + step + 1]
        weights = rows.weights[bounds[0] : bounds[-1]].toarray()
        line, modes, vectors = _modes(weights, bounds - bounds[0], root, negligible)
        found.append(modes)
        owners.append(start + line)
        mixings.append(vectors[np.arange(vectors.shape[1]) < lengths[start + line, None]])
    owner = np.concatenate(owners)
    entries = (np.concatenate(mixings), elements_of(offsets, owner), offsets_of(lengths[owner]))
    result = Rows(rows.lines, rows.fields, lines[owner], rows.nodes, np.concatenate(found))
    return result, sparse.csr_array(entries, (len(owner), len(rows)))


def _modes(
    weights: Floats, offsets: Ints, root: Floats, negligible: float
) -> tuple[Ints, Floats, Floats]:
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
    return np.nonzero(kept)[0], (vectors.mT @ padded)[kept], vectors.mT[kept]
