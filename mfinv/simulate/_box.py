"""Density and velocity in a periodic box."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    HUBBLE,
    LENGTH,
    VELOCITY,
    Floats,
    PathLike,
    finite_floats,
    frozen,
    non_negative,
    positive,
)
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid
from mfinv.mesh import box_size
from mfinv.simulate import _files
from mfinv.sky import SPEED_OF_LIGHT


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
        found = _files.read(path, density, velocity)
        given = {"size": size, "redshift": redshift, "kms_per_mpc": kms_per_mpc}
        found.update({name: value for name, value in given.items() if value is not None})
        if "size" not in found:
            raise InputError(f"{path} does not say how large the box is: give its size in Mpc/h")
        if found["velocity"] is not None and "kms_per_mpc" not in found:
            raise InputError(
                f"{path} does not say how velocities map to distances: give kms_per_mpc, "
                f"which is H(redshift) / (1 + redshift) in km/s per Mpc/h"
            )
        return cls(**found)

    def save(self, path: PathLike) -> None:
        """Write the box to an HDF5 file."""
        _files.write(path, vars(self))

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
        """The box blurred by a Gaussian of width ``length`` (Mpc/h), keeping mass and momentum."""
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
    if not 0.2 < (mean := density.mean()) < 5:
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
    if (fastest := max(velocity.max(), -velocity.min())) > SPEED_OF_LIGHT:
        raise InputError(f"velocity must be in km/s, but reaches {fastest:.3g}: is it in cm/s?")
    return velocity
