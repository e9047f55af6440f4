"""Sums over shells of equal wavenumber."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mfinv._support import Floats
from mfinv.parallel import in_parallel


def shell_edges(lowest: float, highest: float, per_decade: int = 12) -> Floats:
    """Edges evenly spaced in log k, but never closer than half of the ``lowest`` wavenumber."""
    edges = [0.75 * lowest]
    while edges[-1] <= highest:
        edges.append(max(edges[-1] + lowest / 2, edges[-1] * 10 ** (1 / per_decade)))
    edges[-1] = highest * (1 + 1e-6)
    return np.array(edges)


def shell_means(
    axes: Sequence[Floats],
    multiplicity: Floats | float,
    edges: Floats,
    quantities: Callable[[int, Floats], Iterable[Floats]],
) -> Floats:
    """For each shell that holds a mode: their number, mean k and the mean of each quantity.

    ``axes`` are the three components of k, and each mode along the last counts ``multiplicity``
    times. ``quantities(i, k)`` gives its values on plane ``i``, whose moduli are ``k``.
    """
    kx, ky, kz = (np.ravel(axis).astype(float) for axis in axes)
    across = ky[:, None] ** 2 + kz**2
    weight = np.broadcast_to(multiplicity, across.shape)

    def sum_planes(start: int, stop: int) -> Floats:
        sums = []
        for i in range(start, stop):
            k = np.sqrt(kx[i] ** 2 + across)
            shell = np.searchsorted(edges, k.ravel())
            columns = (1, k, *quantities(i, k))
            sums.append([np.bincount(shell, (weight * c).ravel(), len(edges) + 1) for c in columns])
        return np.asarray(np.sum(sums, axis=0))

    totals: Floats = np.sum(in_parallel(sum_planes, len(kx), across.size), axis=0)[:, 1:-1]
    totals = totals[:, totals[0] > 0]
    totals[1:] /= totals[0]
    return totals
