"""Maps that are only an array: as other programs write them. Their grid is told separately."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mfinv._support import LENGTH, Floats, PathLike, as_input, count, expanded, positive
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid
from mfinv.io.formats import Source, open_hdf5, open_source, read_dataset, read_hdus
from mfinv.io.maps import Map
from mfinv.io.surveys import DachshundConfig, read_dachshund_config, read_dachshund_pixels

_NAMES_OF_MAPS = ("map", "delta", "mean")


def read_bare_map(
    path: PathLike,
    dachshund: PathLike | None = None,
    *,
    shape: Sequence[int] | None = None,
    size: Sequence[float] | None = None,
) -> Map:
    """Read a map of flux contrast that is only an array.

    Parameters
    ----------
    path : path-like
        A ``.npy`` file, a FITS cube, an HDF5 file of one cube, bare float64 or float32 numbers as
        dachshund writes them, or the dachshund configuration that names those.
    dachshund : path-like, optional
        The configuration, which gives the grid and, if its pixel file is there, the sightlines.
        By default it is the one ``.cfg`` file beside the map that fits it.
    shape, size : three numbers each, optional
        In place of a configuration: the numbers of voxels, which only bare numbers need, and the
        sides of the box in h⁻¹ Mpc. Without ``shape``, their voxels are taken for cubes.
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
        if shape is None and size is not None:
            shape = values.shape if values.ndim == 3 else _shape_of_cubes(path, values.size, size)
        if size is None or shape is None:
            raise InputError(f"{path}: its grid needs the option 'shape' and the option 'size'")
        return _on_cells(path, values, shape, size)
    dachshund = dachshund or _config_beside(path, values.size)
    config = read_dachshund_config(dachshund)
    map = _on_cells(path, values, _shape_of(config), (config.lx, config.ly, config.lz))
    notes = (f"the grid is that of {dachshund}",)
    pixels = _named_by(dachshund, config.pixel_data_path)
    if not pixels.is_file():
        return Map(
            map.grid, map.layers, notes=(*notes, f"without {pixels}, all counts as surveyed")
        )
    surveyed = Map.of_survey(read_dachshund_pixels(pixels), map.grid, map.layers)
    return dataclasses.replace(surveyed, notes=(*notes, f"the sightlines are those of {pixels}"))


def _is_npy(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".npy"


def _values(path: PathLike) -> Floats:
    """The array, with its axes in the order x, y, z if it has three."""
    if _is_npy(path):
        try:
            return np.asarray(np.load(as_input(path), mmap_mode="r"))
        except (ValueError, EOFError):
            raise InputError(f"{path}: it is not a whole NumPy array of numbers") from None
    source = open_source(path)
    if source.kind == "fits":
        images = {hdu.name or str(hdu.index): hdu for hdu in read_hdus(source) if hdu.is_image}
        cubes = [name for name, hdu in images.items() if "3" in map(hdu.text, ("NAXIS", "ZNAXIS"))]
        cube = images[_chosen(source, cubes)].image()
        return np.ma.filled(cube.astype(np.float64), np.nan).T  # FITS lists its last axis first
    if source.kind == "hdf5":
        with open_hdf5(source) as file:
            names: list[str] = []
            file.visit(names.append)
            cubes = [name for name in names if getattr(file[name], "ndim", 0) == 3]
        return read_dataset(source, _chosen(source, cubes))
    dtype = source.float_type()
    if len(source.content) % dtype.itemsize:
        raise source.error(f"its {len(source.content):,} bytes are not a whole number of {dtype}s")
    return np.frombuffer(source.content, dtype)


def _chosen(source: Source, cubes: list[str]) -> str:
    """The only cube in a file, or the only one that is named as a map."""
    named = [name for name in cubes if name.lower().rpartition("/")[2] in _NAMES_OF_MAPS]
    if len(named or cubes) != 1:
        raise source.error(
            f"it holds {len(cubes)} arrays of three axes ({', '.join(cubes) or 'no map':.200}); "
            f"keep one, or call the map {' or '.join(_NAMES_OF_MAPS)}"
        )
    return (named or cubes)[0]


def _shape_of_cubes(path: PathLike, n_voxels: int, size: Sequence[float]) -> list[int] | None:
    """The shape that fills a box with so many cubic voxels, if there is one."""
    sides = np.array([positive(side, "the option 'size'", LENGTH) for side in size])
    exact = sides * (n_voxels / sides.prod()) ** (1 / 3)
    shape: list[int] = np.rint(exact).astype(int).tolist()
    if not np.allclose(exact, shape, rtol=1e-6):
        return None
    warnings.warn(
        f"{path}: its voxels were taken for cubes, {' × '.join(map(str, shape))} of them; if they "
        "are not, give the option 'shape'",
        MfinvWarning,
        stacklevel=3,
    )
    return shape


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
            config = read_dachshund_config(file)
            if math.prod(_shape_of(config)) == n_voxels:
                fitting[file] = config
    naming = [f for f, config in fitting.items() if Path(config.map_path).name == Path(path).name]
    candidates = naming or list(fitting)
    if len(candidates) != 1:
        raise InputError(
            f"{path}: it does not hold its grid, and {'more than one' if fitting else 'no'} .cfg "
            "file beside it fits; name one with the option 'dachshund', or give the option 'shape' "
            "and the option 'size'"
        )
    return candidates[0]
