"""Overdensities by watershed: each peak gets the voxels from which the field climbs to it."""

import numpy as np

from mfinv._support import Floats, Ints, compiled

# Two peaks are one structure unless the pass between them is below this share of the lower.
_HIGHEST_PASS = 0.8


def watershed(field: Floats, peak: float, boundary: float, share: float) -> Ints:
    """Label the regions round the peaks above ``peak``, from 1 for the highest; elsewhere 0.

    A region ends where the field falls to ``boundary``, or to ``share`` of its peak.
    """
    flat = field.ravel()
    voxels = np.flatnonzero(flat > boundary)
    voxels = voxels[np.argsort(-flat[voxels], kind="stable")]
    summits = _flood(field, voxels, peak)
    heights = flat[voxels[summits]]
    inside = (heights > peak) & (flat[voxels] > share * heights)
    labels = np.zeros(field.size, dtype=np.int64)
    labels[voxels[inside]] = np.unique(summits[inside], return_inverse=True)[1] + 1
    return labels.reshape(field.shape)


@compiled
def _flood(field: Floats, voxels: Ints, peak: float) -> Ints:
    """For each of the voxels, which come highest first, the place of its summit among them."""
    nx, ny, nz = field.shape
    heights, parent = field.ravel()[voxels], np.arange(len(voxels))
    place = np.full(field.shape, -1)
    neighbours = np.empty(27, dtype=np.int64)
    for n in range(len(voxels)):
        x, y, z = voxels[n] // (ny * nz), voxels[n] // nz % ny, voxels[n] % nz
        n_higher, steepest = 0, n
        for i in range(max(x - 1, 0), min(x + 2, nx)):
            for j in range(max(y - 1, 0), min(y + 2, ny)):
                for k in range(max(z - 1, 0), min(z + 2, nz)):
                    if place[i, j, k] >= 0:
                        neighbours[n_higher] = place[i, j, k]
                        steepest = min(steepest, place[i, j, k])
                        n_higher += 1
        place[x, y, z], parent[n] = n, _summit(parent, steepest)
        for other in neighbours[:n_higher]:
            own, theirs = _summit(parent, n), _summit(parent, other)
            lower = max(own, theirs)
            if heights[lower] <= peak or heights[n] > _HIGHEST_PASS * heights[lower]:
                parent[lower] = min(own, theirs)
    for n in range(len(voxels)):
        parent[n] = parent[parent[n]]
    return parent


@compiled
def _summit(parent: Ints, n: int) -> int:
    while parent[n] != n:
        parent[n] = parent[parent[n]]
        n = parent[n]
    return n
