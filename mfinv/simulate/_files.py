"""Boxes on disk: mfinv's own HDF5 layout, and other people's arrays."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfinv._support import HELD_OPEN, PathLike, as_input, atomic_hdf5, is_held_open, require_memory
from mfinv._version import __version__
from mfinv.errors import InputError

FORMAT = "mfinv box"
VERSION = 1
_ATTRIBUTES = ("size", "redshift", "kms_per_mpc")


def write(path: PathLike, box: Mapping[str, Any]) -> None:
    """Write the arguments of a Box, whole or not at all."""
    with atomic_hdf5(path) as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, mfinv_version=__version__)
        for name in _ATTRIBUTES:
            if box[name] is not None:
                file.attrs[name] = box[name]
        file["density"] = box["density"]
        if box["velocity"] is not None:
            file["velocity"] = box["velocity"]
            file["velocity"].attrs["unit"] = "km/s"


def read(path: PathLike, density: str, velocity: PathLike | None) -> dict[str, Any]:
    """What the file holds of the arguments of a Box."""
    import h5py

    source = as_input(path)
    apart = velocity is not None and str(velocity).endswith(".npy")
    if h5py.is_hdf5(source):
        try:
            with h5py.File(source, "r") as file:
                found = _read_hdf5(file, density, None if apart else velocity)
        except OSError as error:
            if is_held_open(error):
                raise InputError(f"{path}: {HELD_OPEN}") from None
            raise InputError(f"{path} is damaged or cut short: {error}") from None
    else:
        found = {"density": _read_npy(source), "velocity": None}
        apart = velocity is not None
    if apart:
        found["velocity"] = _read_npy(as_input(str(velocity)))
    return found


def _read_hdf5(file: Any, density: str, velocity: PathLike | None) -> dict[str, Any]:
    if str(file.attrs.get("format")) == FORMAT and file.attrs.get("format_version", 0) > VERSION:
        raise InputError(f"{file.filename} was written by a newer mfinv: upgrade to read it")
    if velocity is None and "velocity" in file:
        velocity = "velocity"
    found = {name: np.squeeze(file.attrs[name]) for name in _ATTRIBUTES if name in file.attrs}
    return found | {
        "density": _dataset(file, density),
        "velocity": None if velocity is None else _dataset(file, str(velocity)),
    }


def _dataset(file: Any, name: str) -> Any:
    if getattr(file.get(name), "ndim", None) != 3:
        names: list[str] = []
        file.visit(names.append)
        cubes = [other for other in names if getattr(file[other], "ndim", None) == 3]
        raise InputError(
            f"{file.filename} has no 3D dataset {name!r}; it has {', '.join(cubes[:12]) or 'none'}"
        )
    return _in_memory(file[name], f"{name} in {file.filename}")


def _read_npy(path: Path) -> Any:
    try:
        mapped = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{path} is neither HDF5 nor a whole .npy array of numbers") from None
    return _in_memory(mapped, str(path))


def _in_memory(stored: Any, what: str) -> Any:
    require_memory(16.0 * stored.size, what, "cut out or coarsen a part of it")
    return np.asarray(stored)
