"""The part of a grid that sightlines survey."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mfinv._support import Bools, Floats
from mfinv.grid import Grid, steps_of

_NEIGHBOUR = 4  # the separation is measured by the distance to this nearest neighbour
_DEPTHS, _MOST_PROBES = 9, 1000  # at so many depths, from so many sightlines at each
# In separations. Among random sightlines, one point in a thousand is farther than 1.5 from all.
_WIDEST_GAP, _MARGIN = 1.5, 0.5


def separation_of(sightlines: Floats | None) -> float:
    """The usual separation of the sightlines that cross one depth; 0 if they are too few.

    Each row holds a sightline's ``x``, ``y``, first ``z`` and last ``z``.
    """
    if sightlines is None or not len(sightlines):
        return 0.0
    distances = []
    for depth in np.quantile(sightlines[:, 2:].mean(axis=1), np.linspace(0.1, 0.9, _DEPTHS)):
        xy = sightlines[(sightlines[:, 2] <= depth) & (depth <= sightlines[:, 3]), :2]
        if len(xy) > _NEIGHBOUR:
            probes = xy[:: 1 + len(xy) // _MOST_PROBES]
            distances.append(KDTree(xy).query(probes, [_NEIGHBOUR + 1])[0])
    if not distances:
        return 0.0
    # The median circle that reaches the kth neighbour holds k − 1/3 sightlines on average.
    return float(np.median(np.concatenate(distances))) * math.sqrt(math.pi / (_NEIGHBOUR - 1 / 3))


def footprint(grid: Grid, sightlines: Floats | None) -> Bools:
    """Which voxels lie among the sightlines: neither beyond the outermost, nor in a wide gap."""
    if sightlines is None or not (separation := separation_of(sightlines)):
        return np.ones(grid.shape, dtype=bool)
    steps = np.array(steps_of(grid, "a footprint"))
    sides = np.abs(steps[:2])
    separation = max(separation, *sides)
    pad = np.ceil((2 * _WIDEST_GAP - _MARGIN) * separation / sides).astype(int) + 1
    cells = np.rint((sightlines[:, :2] - [grid.x[0], grid.y[0]]) / steps[:2]).astype(int) + pad
    shape = grid.shape[:2] + 2 * pad
    is_near = ((cells >= 0) & (cells < shape)).all(axis=1)
    cells, (first, last) = cells[is_near], sightlines[is_near, 2:].T

    surveyed, half = np.zeros(grid.shape, dtype=bool), abs(steps[2]) / 2
    unpadded = slice(pad[0], -pad[0]), slice(pad[1], -pad[1])
    for plane, depth in enumerate(grid.z):
        if (crossing := (first <= depth + half) & (depth - half <= last)).any():
            empty = np.ones(shape, dtype=bool)
            empty[tuple(cells[crossing].T)] = False
            # Growing the sightlines closes the gaps, and shrinking the result restores the outline.
            grown = ndimage.distance_transform_edt(empty, sides) <= _WIDEST_GAP * separation
            inward = ndimage.distance_transform_edt(grown, sides)[unpadded]
            surveyed[..., plane] = inward > (_WIDEST_GAP - _MARGIN) * separation
    return surveyed
