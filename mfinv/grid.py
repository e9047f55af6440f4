"""Where a map is evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, count, finite_floats, frozen, positive, require_memory
from mfinv.errors import InputError


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Grid:
    """Every combination of three coordinate arrays, in comoving h⁻¹ Mpc.

    Parameters
    ----------
    x, y : array_like
        Coordinates across the line of sight.
    z : array_like
        Coordinates along it. None of the three need be evenly spaced.

    Examples
    --------
    >>> mfinv.Grid(np.arange(4.0), np.arange(4.0), np.linspace(0, 50, 26))
    Grid(4 × 4 × 26; x 0 to 3, y 0 to 3, z 0 to 50 Mpc/h)
    >>> mfinv.Grid.of_cells(shape=(2, 2, 10), size=(8, 8, 40)).x
    array([2., 6.])
    """

    x: Floats
    y: Floats
    z: Floats

    def __init__(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> None:
        for name, given in zip("xyz", (x, y, z), strict=True):
            axis = np.atleast_1d(finite_floats(given, f"the grid's {name}", LENGTH))
            if axis.ndim != 1 or axis.size == 0:
                raise InputError(
                    f"the grid's {name} must be a 1D array of coordinates, not shape {axis.shape}"
                )
            object.__setattr__(self, name, frozen(axis))

    @classmethod
    def of_cells(
        cls, shape: Sequence[int], size: Sequence[float], origin: Sequence[float] = (0, 0, 0)
    ) -> "Grid":
        """The centres of the equal cells that fill a box.

        Parameters
        ----------
        shape : sequence of 3 int
            The numbers of cells along x, y and z.
        size : sequence of 3 float
            The box's sides, in h⁻¹ Mpc.
        origin : sequence of 3 float
            The corner with the least coordinates.
        """
        if not len(shape) == len(size) == len(origin) == 3:
            raise InputError("shape, size and origin must each have three entries")
        counts = [count(n, "the number of cells") for n in shape]
        require_memory(24.0 * sum(counts), f"a grid of {counts} cells", "use fewer cells")
        lengths = [positive(length, "the box's size", LENGTH) for length in size]
        corner = finite_floats(origin, "origin", LENGTH)
        x, y, z = (
            start + (np.arange(n) + 0.5) * length / n
            for start, n, length in zip(corner, counts, lengths, strict=True)
        )
        return cls(x, y, z)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of a map on this grid."""
        return len(self.x), len(self.y), len(self.z)

    @property
    def size(self) -> int:
        """The number of voxels."""
        return len(self.x) * len(self.y) * len(self.z)

    @property
    def xy(self) -> Floats:
        """The ``(nx · ny, 2)`` positions of the grid's columns, in the order of a flattened map."""
        return np.column_stack([np.repeat(self.x, len(self.y)), np.tile(self.y, len(self.x))])

    def __repr__(self) -> str:
        axes = zip("xyz", (self.x, self.y, self.z), strict=True)
        spans = ", ".join(f"{name} {a.min():g} to {a.max():g}" for name, a in axes)
        return f"Grid({' × '.join(map(str, self.shape))}; {spans} Mpc/h)"


def axes_of(grid: Grid) -> tuple[Floats, Floats, Floats]:
    """The grid's three coordinate arrays."""
    return grid.x, grid.y, grid.z


def require_memory_for(grid: Grid, n_maps: int = 1) -> None:
    """Refuse a grid on which ``n_maps`` maps would not fit in memory."""
    nx, ny, nz = grid.shape
    require_memory(
        8.0 * nx * ny * (nz * n_maps + 8),  # a column also carries its position and index
        f"a grid of {nx} × {ny} × {nz} voxels" + (f", {n_maps} times," if n_maps > 1 else ""),
        "use a coarser grid, or evaluate it in slabs",
    )


def steps_of(grid: Grid, purpose: str) -> list[float]:
    """The spacing of each axis, which must be even. An axis of one point has a spacing of 1."""
    steps = []
    for name, axis in zip("xyz", axes_of(grid), strict=True):
        step = float(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 1.0
        unevenness = np.abs(axis - axis[0] - step * np.arange(len(axis))).max()
        if not step or unevenness > 1e-3 * abs(step):
            raise InputError(f"{purpose} needs an evenly spaced grid, and its {name} is not")
        steps.append(step)
    return steps
