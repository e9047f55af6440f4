"""Maps in VTK's legacy format, for ParaView."""

from typing import BinaryIO

import numpy as np

from mfinv._support import PathLike, atomic_path
from mfinv._version import __version__
from mfinv.errors import InputError
from mfinv.grid import Grid, axes_of, steps_of
from mfinv.io.maps._map import Map


def write_vtk_map(path: PathLike, map: Map) -> None:
    """Write every layer in single precision, slab by slab. Of a stack, only the first map."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        title = f"mfinv {__version__}; lengths in comoving Mpc/h"
        file.write(f"# vtk DataFile Version 3.0\n{title}\nBINARY\n".encode())
        _write_grid(file, map.grid)
        file.write(f"POINT_DATA {map.grid.size}\n".encode())
        for name in map.layers:
            file.write(f"SCALARS {name} float 1\nLOOKUP_TABLE default\n".encode())
            for _, slab in map.slabs(name, axis=2):
                cube = slab[0] if slab.ndim > 3 else slab
                file.write(np.ascontiguousarray(cube.T, dtype=">f4").data)
            file.write(b"\n")


def _write_grid(file: BinaryIO, grid: Grid) -> None:
    dimensions = "DIMENSIONS {} {} {}\n".format(*grid.shape)
    try:
        spacing = "SPACING {} {} {}\n".format(*steps_of(grid, "an image"))
    except InputError:  # ParaView can slice an uneven grid, though not render it as a volume
        file.write(f"DATASET RECTILINEAR_GRID\n{dimensions}".encode())
        for name, axis in zip("XYZ", axes_of(grid), strict=True):
            file.write(f"{name}_COORDINATES {len(axis)} double\n".encode())
            file.write(axis.astype(">f8").tobytes() + b"\n")
    else:
        origin = "ORIGIN {} {} {}\n".format(*(axis[0] for axis in axes_of(grid)))
        file.write(f"DATASET STRUCTURED_POINTS\n{dimensions}{origin}{spacing}".encode())
