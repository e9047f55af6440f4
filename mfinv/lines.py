"""Parallel lines that share their nodes: the form every field takes."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, Ints, finite_floats, frozen
from mfinv.errors import InputError

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Lines:
    """Lines at any positions ``xy``, each sampled at the same ``z``.

    A field on them is an array ``(len(xy), len(z))``. The solver's lattice is one such set, the
    columns of a :class:`Grid` another.

    Parameters
    ----------
    xy : array_like, shape (L, 2)
        The lines' positions, in comoving h⁻¹ Mpc.
    z : array_like, shape (N,)
        The nodes along each of them.
    frame : SkyFrame, optional
        Given if ``xy`` are coordinates on the sky, where separations are chords.
    """

    xy: Floats
    z: Floats
    frame: SkyFrame | None

    def __init__(self, xy: ArrayLike, z: ArrayLike, frame: SkyFrame | None = None) -> None:
        xy = np.atleast_2d(finite_floats(xy, "xy", LENGTH))
        z = finite_floats(z, "z", LENGTH)
        if xy.ndim != 2 or xy.shape[1] != 2 or z.ndim != 1 or z.size == 0:
            raise InputError(f"xy must have shape (L, 2) and z (N,), not {xy.shape} and {z.shape}")
        for name, value in (("xy", frozen(xy)), ("z", frozen(z)), ("frame", frame)):
            object.__setattr__(self, name, value)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a field on these lines."""
        return len(self.xy), len(self.z)

    @functools.cached_property
    def positions(self) -> Floats:
        """Coordinates in which the distance between lines is Euclidean."""
        return self.xy if self.frame is None else self.frame.embed(self.xy)

    def select(self, lines: Ints | slice) -> Lines:
        """Some of the lines.

        Parameters
        ----------
        lines : ndarray of int, or slice
            Their indices.
        """
        return Lines(self.xy[lines], self.z, self.frame)

    def __repr__(self) -> str:
        span = f"z {self.z.min():g} to {self.z.max():g} Mpc/h"
        return f"Lines({len(self.xy):,} × {len(self.z):,}; {span})"
