"""Write a map in the format that its name asks for, and read one back."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mfinv._support import (
    PathLike,
    atomic_hdf5,
    atomic_path,
    check_writable,
    in_bytes,
    require_memory,
    ulimit,
)
from mfinv._version import __version__
from mfinv.errors import InputError, TooLargeError
from mfinv.grid import Grid, axes_of, steps_of
from mfinv.io.formats import Source, open_hdf5, open_source, read_dataset, read_hdus
from mfinv.io.maps._description import FORMAT_VERSION, Description, description_of, map_of
from mfinv.io.maps._fits import read_fits_map, write_fits_map
from mfinv.io.maps._map import SLAB_VOXELS, Layer, Map

MAP_FORMAT = "mfinv map"
_BYTES_PER_VOXEL = 24.0  # a slab, the product that makes it, and its copy in the file's order


def write_map(path: PathLike, map: Map) -> None:
    """Write a map whole or not at all, in the format of the path's suffix.

    Parameters
    ----------
    path : path-like
        ``.fits`` and ``.h5`` keep everything. ``.npy`` and ``.bin`` (dachshund's) hold the values
        of one layer and nothing else. ``.vtk`` holds the layers and the grid, for ParaView.
    map : Map
        The map to write.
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
    """Read a map that mfinv wrote as FITS or HDF5.

    Parameters
    ----------
    path : path-like
        The file. The layers of a FITS file stay on disk until they are used.

    Returns
    -------
    Map
    """
    source = open_source(path)
    kind = product_of(source)
    if kind != MAP_FORMAT:
        what = f"an {kind}, not a map" if kind else "not a map that mfinv wrote as FITS or HDF5"
        raise source.error(f"it is {what}")
    return read_fits_map(source) if source.kind == "fits" else _read_hdf5(source)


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
            return _write_hdf5
        case ".vtk":
            return _write_vtk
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


def _write_hdf5(path: PathLike, map: Map) -> None:
    description = description_of(map)
    with atomic_hdf5(path) as file:
        file.attrs.update(
            format=MAP_FORMAT, format_version=FORMAT_VERSION, description=description.text
        )
        for name, array in description.arrays.items():
            file[name] = array
        layers = file.create_group("layers")
        for name in map.layers:
            for planes, slab in map.slabs(name, axis=0):
                dataset = layers.require_dataset(name, (*slab.shape[:-3], *map.grid.shape), "f8")
                dataset[..., planes, :, :] = slab
                file.flush()  # so that a full disk stops the work now


def _read_hdf5(source: Source) -> Map:
    with open_hdf5(source) as file:
        text = file.attrs["description"]
        arrays = {name: read_dataset(source, name) for name in file if name != "layers"}
    description = Description(text, arrays)
    return map_of(source, description, lambda name: read_dataset(source, f"layers/{name}"))


def _write_vtk(path: PathLike, map: Map) -> None:
    """Write every layer in single precision, slab by slab. Of a stack, only the first map."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        title = f"mfinv {__version__}; lengths in comoving Mpc/h"
        file.write(f"# vtk DataFile Version 3.0\n{title}\nBINARY\n".encode())
        _write_vtk_grid(file, map.grid)
        file.write(f"POINT_DATA {map.grid.size}\n".encode())
        for name in map.layers:
            file.write(f"SCALARS {name} float 1\nLOOKUP_TABLE default\n".encode())
            for _, slab in map.slabs(name, axis=2):
                cube = slab[0] if slab.ndim > 3 else slab
                file.write(np.ascontiguousarray(cube.T, dtype=">f4").data)
            file.write(b"\n")


def _write_vtk_grid(file: BinaryIO, grid: Grid) -> None:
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
