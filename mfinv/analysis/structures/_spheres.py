"""Voids by spherical underdensity (Stark et al. 2015, arXiv:1504.03290)."""

import math
import warnings

import numpy as np

from mfinv._support import Floats, Ints, compiled, plain
from mfinv.errors import MfinvWarning
from mfinv.parallel import in_parallel

_LARGEST_RADIUS = 48  # voxels


class Spheres:
    """Grows spheres on a grid of given steps, a shell of equally distant voxels at a time."""

    def __init__(self, steps: Floats) -> None:
        self._steps, voxel = plain(steps), math.prod(steps)
        reach = _LARGEST_RADIUS * voxel ** (1 / 3)
        halves = (reach / steps).astype(int)
        offsets = np.indices(2 * halves + 1, dtype=np.int32).reshape(3, -1).T - halves
        distances = np.linalg.norm(offsets * steps, axis=1).astype(np.float32)
        order = np.argsort(distances)[: np.count_nonzero(distances <= reach)]
        self._offsets = plain(offsets[order], np.int32)
        self._ends = np.append(np.flatnonzero(np.diff(distances[order])) + 1, len(order))
        self._radii = np.cbrt(3 * voxel * self._ends / (4 * np.pi))

    def find(
        self, field: Floats, centre: float, mean: float, share: float, least_radius: float
    ) -> tuple[Ints, Floats, Ints]:
        """The centres and radii of spheres that do not overlap, and which one each voxel is in.

        A sphere grows from every voxel above ``centre`` until its mean falls to ``mean``. Beyond
        its faces the field is 0. Of spheres that overlap, the largest is kept. Labels count from 1.

        A sphere whose highest voxel is far above ``mean`` stops sooner: when its mean falls to
        ``share`` of that voxel, or to that voxel less twice ``mean``, whichever is lower.
        """
        seeds = plain(np.argwhere(field > centre), np.int64)
        radii = np.zeros(len(seeds))

        def grow(start: int, stop: int) -> None:
            shells = self._offsets, self._ends, self._radii
            _grow(field, seeds[start:stop], *shells, mean, share, radii[start:stop])

        in_parallel(grow, len(seeds), 30)
        if radii.max(initial=0) >= self._radii[-1]:
            warnings.warn(
                f"some voids were stopped at a radius of {self._radii[-1]:.3g} Mpc/h, the most "
                "that this smoothing allows: smooth more, or raise the thresholds",
                MfinvWarning,
                stacklevel=2,
            )
        order = np.argsort(-radii, kind="stable")[: np.count_nonzero(radii >= least_radius)]
        labels = np.zeros(field.shape, dtype=np.int64)
        kept = order[_pack(seeds[order], radii[order], self._steps, labels)]
        return seeds[kept], radii[kept], labels


@compiled
def _grow(
    field: Floats,
    seeds: Ints,
    offsets: Ints,
    ends: Ints,
    shell_radii: Floats,
    mean: float,
    share: float,
    radii: Floats,
) -> None:
    nx, ny, nz = field.shape
    for seed in range(len(seeds)):
        x, y, z = seeds[seed]
        total, highest, last_excess, start = 0.0, 0.0, 0.0, 0
        for shell in range(len(ends)):
            for n in range(start, ends[shell]):
                i, j, k = x + offsets[n, 0], y + offsets[n, 1], z + offsets[n, 2]
                if 0 <= i < nx and 0 <= j < ny and 0 <= k < nz:
                    total += field[i, j, k]
                    highest = max(highest, field[i, j, k])
            start = ends[shell]
            level = max(mean, min(share * highest, highest - 2 * mean))
            excess = total / start - level
            if excess <= 0:
                if level > mean and field[x, y, z] < share * highest:
                    radii[seed] = 0  # it is only the flank of a far deeper void
                elif shell:
                    gap = shell_radii[shell] - radii[seed]
                    radii[seed] += gap * last_excess / (last_excess - excess)
                break
            radii[seed], last_excess = shell_radii[shell], excess


@compiled
def _pack(centres: Ints, radii: Floats, steps: Floats, labels: Ints) -> Ints:
    """Keep and label each sphere that touches none kept before it. The radii must fall."""
    room = np.full(labels.shape, np.inf)  # the distance to the nearest surface
    kept, n_kept = np.empty(len(radii), dtype=np.int64), 0
    nx, ny, nz = labels.shape
    dx, dy, dz = steps
    for sphere in range(len(radii)):
        (x, y, z), radius = centres[sphere], radii[sphere]
        if room[x, y, z] < radius:
            continue
        kept[n_kept] = sphere
        n_kept += 1
        rx, ry, rz = int(2 * radius / dx), int(2 * radius / dy), int(2 * radius / dz)
        for i in range(max(x - rx, 0), min(x + rx + 1, nx)):
            for j in range(max(y - ry, 0), min(y + ry + 1, ny)):
                across = ((i - x) * dx) ** 2 + ((j - y) * dy) ** 2
                for k in range(max(z - rz, 0), min(z + rz + 1, nz)):
                    beyond = math.sqrt(across + ((k - z) * dz) ** 2) - radius
                    room[i, j, k] = min(room[i, j, k], beyond)
                    if beyond < 0:
                        labels[i, j, k] = n_kept
    return kept[:n_kept]
