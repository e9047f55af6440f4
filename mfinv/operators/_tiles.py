"""Split points into compact groups."""

import numpy as np

from mfinv._support import Floats, Ints


def split_into_tiles(points: Floats, size: int) -> list[Ints]:
    """Indices of near-equal groups of at most ``size`` neighbouring points."""

    def split(indices: Ints, n_tiles: int) -> list[Ints]:
        if n_tiles <= 1:
            return [np.sort(indices)] if len(indices) else []
        members = points[indices]
        longest_side = np.ptp(members, axis=0).argmax()
        n_lower = n_tiles // 2
        cut = len(indices) * n_lower // n_tiles
        order = indices[np.argpartition(members[:, longest_side], cut)]
        return split(order[:cut], n_lower) + split(order[cut:], n_tiles - n_lower)

    return split(np.arange(len(points)), -(-len(points) // size))
