"""Write a map in the format that its name asks for, and read one back."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mfinv._support import PathLike, atomic_path, check_writable, in_bytes, require_memory, ulimit
from mfinv.errors import InputError, TooLargeError
from mfinv.grid import Grid
from mfinv.io.formats import Source, open_hdf5, open_source, read_hdus
from mfinv.io.maps._map import SLAB_VOXELS, Layer, Map
from mfinv.io.maps._map_fits import read_fits_map, write_fits_map
from mfinv.io.maps._map_hdf5 import MAP_FORMAT, read_hdf5_map, write_hdf5_map
from mfinv.io.maps._map_vtk import write_vtk_map

_BYTES_PER_VOXEL = 24.0  # a slab, the product that makes it, and its copy in the file's order


def write_map(path: PathLike, map: Map) -> None:
    """Write a map whole or not at all, in the format of the path's suffix.

    ``.fits`` and ``.h5`` keep everything. ``.npy`` and ``.bin`` (dachshund's) hold the values of
    one layer and nothing else. ``.vtk`` holds the layers and the grid, for ParaView.
    """
    write = writer_for(path)
    if write in (_write_npy, _write_raw) and len(map.layers) > 1:
        raise InputError(f"cannot write {path}: it would hold only one layer; use .fits or .h5")
    require_room(path, map.grid, len(map.layers))
    write(path, map)


def write_dachshund_map(path: PathLike, grid: Grid, layer: Layer) -> None:
    """Write one layer as dachshund does, whatever the path's suffix."""
    _write_raw(path, Map(grid, {"map": layer}))


def read_map(path: PathLike) -> Map:
    """Read a map that mfinv wrote as FITS or HDF5."""
    source = open_source(path)
    if (kind := product_of(source)) != MAP_FORMAT:
        what = f"an {kind}, not a map" if kind else "not a map that mfinv wrote as FITS or HDF5"
        raise source.error(f"it is {what}")
    return read_fits_map(source) if source.kind == "fits" else read_hdf5_map(source)


def product_of(source: Source) -> str:
    """Which of mfinv's own files this is, such as ``"mfinv map"``; empty for any other."""
    if source.kind == "fits":
        return MAP_FORMAT if read_hdus(source)[0].text("MFINVMAP") else ""
    if source.kind != "hdf5":
        return ""
    with open_hdf5(source) as file:
        kind = str(file.attrs.get("format", ""))
    return kind if kind.startswith("mfinv") else ""


def writer_for(path: PathLike) -> Callable[[PathLike, Map], None]:
    """The writer for a path. Call it before long work, to refuse a bad path early."""
    check_writable(path)
    match Path(path).suffix.lower():
        case ".fits" | ".fit":
            return write_fits_map
        case ".h5" | ".hdf5":
            return write_hdf5_map
        case ".vtk":
            return write_vtk_map
        case ".npy":
            return _write_npy
        case ".bin":
            return _write_raw
    raise InputError(
        f"cannot write {path}: a map's name must end in .fits, .h5, .npy, .bin or .vtk"
    )


def require_room(path: PathLike, grid: Grid, n_layers: int = 1, n_files: int = 1) -> None:
    """Refuse maps that would not fit on the disk, or whose slabs would not fit in memory."""
    what = "a map of {} × {} × {} voxels".format(*grid.shape)
    plane, slab = grid.size / min(grid.shape), min(grid.size, SLAB_VOXELS)
    require_memory(max(80.0 * plane, _BYTES_PER_VOXEL * slab), what, "use larger voxels")
    size, free = 8.0 * grid.size * n_layers, shutil.disk_usage(check_writable(path).parent).free
    for needed, room, limit in (
        (size * n_files, free, "its disk has room for"),
        (size, ulimit("RLIMIT_FSIZE"), "ulimit -f allows"),
    ):
        if needed > room:
            raise TooLargeError(
                f"cannot write {path}: {what} is too large: it needs {in_bytes(needed)} of disk "
                f"and {limit} {in_bytes(room)}; use larger voxels"
            )


def _write_npy(path: PathLike, map: Map) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": map.grid.shape}
        np.lib.format.write_array_header_1_0(file, header)
        _stream(file, map)


def _write_raw(path: PathLike, map: Map) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        _stream(file, map)


def _stream(file: BinaryIO, map: Map) -> None:
    (name,) = map.layers
    for _, slab in map.slabs(name, axis=0):
        if slab.ndim > 3:
            raise InputError(f"the layer {name!r} is a stack of maps; write it as .fits or .h5")
        file.write(np.ascontiguousarray(slab, dtype="<f8").data)
