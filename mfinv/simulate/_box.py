"""Density and velocity in a periodic box, in memory and on disk."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    HELD_OPEN,
    HUBBLE,
    LENGTH,
    VELOCITY,
    Floats,
    PathLike,
    as_input,
    atomic_hdf5,
    finite_floats,
    frozen,
    is_held_open,
    non_negative,
    positive,
    require_memory,
)
from mfinv._version import __version__
from mfinv.errors import InputError, MfinvWarning, option
from mfinv.grid import Grid
from mfinv.mesh import box_size
from mfinv.sky import SPEED_OF_LIGHT

_FORMAT = "mfinv box"
_VERSION = 1
_ATTRIBUTES = ("size", "redshift", "kms_per_mpc")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Box:
    """Density and line-of-sight velocity at the centres of the cells of a periodic box.

    Parameters
    ----------
    density : array_like, shape (nx, ny, nz)
        ρ/ρ̄. The line of sight is the last axis.
    velocity : array_like of the same shape, or None
        The peculiar velocity along z, in km/s.
    size : float or three of them
        The sides of the box, in comoving h⁻¹ Mpc. One corner is at the origin.
    redshift : float, optional
        That of the gas.
    kms_per_mpc : float
        H(redshift) / (1 + redshift), in km/s per h⁻¹ Mpc.
    """

    density: Floats
    velocity: Floats | None
    size: tuple[float, float, float]
    redshift: float | None
    kms_per_mpc: float

    def __init__(
        self,
        density: ArrayLike,
        velocity: ArrayLike | None,
        size: ArrayLike,
        redshift: float | None = None,
        kms_per_mpc: float = 100.0,
    ) -> None:
        density = _checked_density(density)
        checked = {
            "density": density,
            "velocity": None if velocity is None else _checked_velocity(velocity, density.shape),
            "size": box_size(size),
            "redshift": None if redshift is None else non_negative(redshift, "redshift"),
            "kms_per_mpc": positive(kms_per_mpc, "kms_per_mpc", HUBBLE),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        size: ArrayLike | None = None,
        density: str = "density",
        velocity: PathLike | None = None,
        redshift: float | None = None,
        kms_per_mpc: float | None = None,
    ) -> Box:
        """Read a box that :meth:`save` wrote, or your own from HDF5 or ``.npy``.

        Parameters
        ----------
        path : path
            An HDF5 file, or a ``.npy`` file of the density.
        size, redshift, kms_per_mpc : optional
            By default, the HDF5 attributes of those names.
        density : str
            The HDF5 dataset of the density.
        velocity : str or path, optional
            The HDF5 dataset of the velocity, by default ``velocity`` if there is one, or a
            ``.npy`` file of it.
        """
        found = _read(path, density, velocity)
        given = {"size": size, "redshift": redshift, "kms_per_mpc": kms_per_mpc}
        found.update({name: value for name, value in given.items() if value is not None})
        if "size" not in found:
            raise InputError(
                f"{path} does not say how large the box is: give its {option('size')} in Mpc/h"
            )
        if found["velocity"] is not None and "kms_per_mpc" not in found:
            raise InputError(
                f"{path} does not say how velocities map to distances: give "
                f"{option('kms_per_mpc')}, which is H(redshift) / (1 + redshift) in km/s per Mpc/h"
            )
        return cls(**found)

    def save(self, path: PathLike) -> None:
        """Write the box to an HDF5 file.

        Parameters
        ----------
        path : path
            An earlier file of that name is replaced only once the new one is whole.
        """
        with atomic_hdf5(path) as file:
            file.attrs.update(format=_FORMAT, format_version=_VERSION, mfinv_version=__version__)
            for name in _ATTRIBUTES:
                if getattr(self, name) is not None:
                    file.attrs[name] = getattr(self, name)
            file["density"] = self.density
            if self.velocity is not None:
                file["velocity"] = self.velocity
                file["velocity"].attrs["unit"] = "km/s"

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of cells along x, y and z."""
        nx, ny, nz = self.density.shape
        return nx, ny, nz

    @property
    def grid(self) -> Grid:
        """The centres of the cells: a map made on this grid lines up with the box."""
        return Grid.of_cells(self.shape, self.size)

    @property
    def log_density(self) -> Floats:
        """ln(ρ/ρ̄), the field that an inversion recovers."""
        return logarithm(self.density)

    def smoothed(self, length: float) -> Box:
        """The box blurred by a Gaussian, keeping mass and momentum.

        Parameters
        ----------
        length : float
            The Gaussian's σ, in h⁻¹ Mpc.
        """
        from scipy.ndimage import gaussian_filter

        width = non_negative(length, "length", LENGTH) * np.divide(self.shape, self.size)
        density = gaussian_filter(self.density, width, mode="wrap")
        velocity = None
        if self.velocity is not None:
            momentum = gaussian_filter(self.density * self.velocity, width, mode="wrap")
            velocity = np.divide(momentum, density, out=np.zeros_like(momentum), where=density != 0)
        return Box(density, velocity, self.size, self.redshift, self.kms_per_mpc)

    def __repr__(self) -> str:
        cells, sides = (" × ".join(f"{n:g}" for n in three) for three in (self.shape, self.size))
        when = "" if self.redshift is None else f" at redshift {self.redshift:g}"
        motion = "no velocity" if self.velocity is None else f"{self.velocity.std():.0f} km/s rms"
        return (
            f"Box({cells} cells in {sides} Mpc/h{when}; "
            f"density {self.density.min():.3g} to {self.density.max():.4g}, {motion})"
        )


def require_box(box: Any) -> Box:
    """Refuse anything but a box."""
    if not isinstance(box, Box):
        raise InputError(
            f"box must be a Box, not {type(box).__name__}: "
            f"use Box(density, velocity, size) or Box.load(path)"
        )
    return box


def logarithm(density: Floats) -> Floats:
    """The log of a box's density, or of part of it."""
    if density.min() <= 0:
        raise InputError(
            f"the density falls to {density.min():.3g}, so it has no logarithm: "
            f"smooth the box, or make a log-normal one in place of a Gaussian one"
        )
    return np.log(density)


def field_values(values: Any, name: str, unit: str = "") -> Floats:
    """A read-only copy of finite values. Single precision is kept, since boxes are large."""
    if type(values) is np.ndarray and values.dtype == np.float32 and np.isfinite(values).all():
        return frozen(values)  # type: ignore[no-any-return]
    return frozen(finite_floats(values, name, unit))  # type: ignore[no-any-return]


def _checked_density(given: ArrayLike) -> Floats:
    density = field_values(given, "density")
    if density.ndim != 3 or density.size == 0:
        raise InputError(f"density must have shape (nx, ny, nz), not {density.shape}")
    mean = density.mean()
    if not 0.2 < mean < 5:
        warnings.warn(
            f"the density should be ρ/ρ̄, but its mean is {mean:.3g}: "
            f"divide a physical density by its mean, or add 1 to a contrast",
            MfinvWarning,
            stacklevel=3,
        )
    return density


def _checked_velocity(given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    velocity = field_values(given, "velocity", VELOCITY)
    if velocity.shape != shape:
        raise InputError(f"velocity has shape {velocity.shape}, but density has {shape}")
    fastest = max(velocity.max(), -velocity.min())
    if fastest > SPEED_OF_LIGHT:
        raise InputError(f"velocity must be in km/s, but reaches {fastest:.3g}: is it in cm/s?")
    return velocity


def _read(path: PathLike, density: str, velocity: PathLike | None) -> dict[str, Any]:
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
    if str(file.attrs.get("format")) == _FORMAT and file.attrs.get("format_version", 0) > _VERSION:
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
