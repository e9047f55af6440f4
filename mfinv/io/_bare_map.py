"""Maps that are only an array: dachshund's, and ``.npy`` files. Their grid is told separately."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mfinv._support import Floats, PathLike, as_input, count, expanded
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid
from mfinv.io.formats import open_source
from mfinv.io.maps import Map
from mfinv.io.surveys import DachshundConfig, read_dachshund_config, read_dachshund_pixels


def read_bare_map(
    path: PathLike,
    dachshund: PathLike | None = None,
    *,
    shape: Sequence[int] | None = None,
    size: Sequence[float] | None = None,
) -> Map:
    """Read a map of flux contrast that is only an array, as dachshund writes, or a ``.npy`` file.

    Parameters
    ----------
    path : path-like
        The map, or the dachshund configuration that names it.
    dachshund : path-like, optional
        The configuration, which gives the grid and, if its pixel file is there, the sightlines.
        By default it is the one ``.cfg`` file beside the map that fits it.
    shape, size : three numbers each, optional
        In place of a configuration: the numbers of voxels, which a ``.npy`` file knows, and the
        sides of the box in h⁻¹ Mpc.
    """
    if not _is_npy(path) and open_source(path).kind == "text":
        try:
            dachshund, path = path, _named_by(path, read_dachshund_config(path).map_path)
        except InputError as error:
            raise InputError(f"{error}; it is text, so it was taken for dachshund's .cfg") from None
    values = _values(path)
    if size is not None or shape is not None:
        if dachshund is not None:
            raise InputError("give either a configuration or the option 'size', not both")
        if size is None or (shape is None and values.ndim != 3):
            raise InputError(f"{path}: its grid needs the option 'shape' and the option 'size'")
        return _on_cells(path, values, values.shape if shape is None else shape, size)
    dachshund = dachshund or _config_beside(path, values.size)
    config = read_dachshund_config(dachshund)
    map = _on_cells(path, values, _shape_of(config), (config.lx, config.ly, config.lz))
    notes = (f"the grid is that of {dachshund}",)
    if not (pixels := _named_by(dachshund, config.pixel_data_path)).is_file():
        return Map(
            map.grid, map.layers, notes=(*notes, f"without {pixels}, all counts as surveyed")
        )
    surveyed = Map.of_survey(read_dachshund_pixels(pixels), map.grid, map.layers)
    return dataclasses.replace(surveyed, notes=(*notes, f"the sightlines are those of {pixels}"))


def _is_npy(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".npy"


def _values(path: PathLike) -> Floats:
    if not _is_npy(path):
        if len(content := (source := open_source(path)).content) % 8:
            raise source.error(f"its {len(content):,} bytes are not a whole number of float64s")
        return np.frombuffer(content, "<f8")
    try:
        values: Floats = np.asarray(np.load(as_input(path), mmap_mode="r"))
    except (ValueError, EOFError):
        raise InputError(f"{path}: it is not a whole NumPy array of numbers") from None
    return values


def _on_cells(path: PathLike, values: Floats, shape: Sequence[int], size: Sequence[float]) -> Map:
    shape = tuple(count(n, "the option 'shape'") for n in shape)
    if values.shape not in (shape, (math.prod(shape),)):
        held, needed = (" × ".join(f"{n:,}" for n in each) for each in (values.shape, shape))
        raise InputError(f"{path}: it holds {held} values, but the grid has {needed} voxels")
    return Map(Grid.of_cells(shape, size), {"mean": values.reshape(shape)})


def _shape_of(config: DachshundConfig) -> tuple[int, int, int]:
    return config.map_nx, config.map_ny, config.map_nz


def _named_by(config: PathLike, name: str) -> Path:
    """dachshund's paths are relative to where it ran, which is most often beside its config."""
    beside = expanded(config).parent / expanded(name)
    return expanded(name) if expanded(name).exists() and not beside.exists() else beside


def _config_beside(path: PathLike, n_voxels: int) -> Path:
    fitting: dict[Path, DachshundConfig] = {}
    for file in sorted(expanded(path).parent.glob("*.cfg")):
        # Other programs' files have this suffix too.
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", MfinvWarning)
            if math.prod(_shape_of(config := read_dachshund_config(file))) == n_voxels:
                fitting[file] = config
    naming = [f for f, config in fitting.items() if Path(config.map_path).name == Path(path).name]
    if len(candidates := naming or list(fitting)) != 1:
        raise InputError(
            f"{path}: it does not hold its grid, and {'more than one' if fitting else 'no'} .cfg "
            "file beside it fits; name one with the option 'dachshund', or give the option 'shape' "
            "and the option 'size'"
        )
    return candidates[0]
