"""Where to put sightlines, and what gas lies along them."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    LENGTH,
    Floats,
    Seed,
    count,
    finite_floats,
    generator,
    positive,
    require_memory,
)
from mfinv.errors import InputError
from mfinv.simulate._box import Box, logarithm


def regular_sightlines(face: Box | ArrayLike, spacing: float, n: int | None = None) -> Floats:
    """The ``(L, 2)`` positions of a square lattice of sightlines, in the middle of ``face``.

    Parameters
    ----------
    face : Box, or one or two lengths in Mpc/h
        In a box the lattice starts at the centre of a cell. If ``spacing`` is a whole number of
        cells, no sightline then needs interpolating.
    spacing : float
        In Mpc/h.
    n : int, optional
        Sightlines along each side; by default as many as fit.
    """
    sides, spacing = _sides(face), positive(spacing, "spacing", LENGTH)
    most = np.maximum(np.floor(sides / spacing + 1e-9), 1)
    counts = most if n is None else np.full(2, count(n, "n"))
    if ((counts - 1) * spacing >= sides).any():
        raise InputError(
            f"{n} × {n} sightlines {spacing:g} Mpc/h apart do not fit in "
            f"{sides[0]:g} × {sides[1]:g} Mpc/h"
        )
    require_memory(
        48.0 * counts.prod(), f"a lattice of {counts.prod():,.0f} sightlines", "widen it"
    )
    first = (sides - (counts - 1) * spacing) / 2
    if isinstance(face, Box):
        cell = sides / face.shape[:2]
        first = np.where(first > cell / 2, (np.ceil(first / cell - 1e-9) - 0.5) * cell, first)
    x, y = (start + spacing * np.arange(m) for start, m in zip(first, counts, strict=True))
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)


def random_sightlines(face: Box | ArrayLike, n: int, rng: Seed = None) -> Floats:
    """The ``(n, 2)`` positions of sightlines strewn over a box's face, or over sides in Mpc/h."""
    require_memory(16.0 * count(n, "n"), f"a set of {n:,} sightlines", "use fewer")
    return generator(rng).uniform(0, _sides(face), (n, 2))


def checked_positions(xy: ArrayLike) -> Floats:
    """A user's sightline positions, as an ``(L, 2)`` array of their own."""
    positions = np.array(finite_floats(xy, "xy", LENGTH), ndmin=2)
    if positions.shape[1:] != (2,) or not len(positions):
        raise InputError(
            f"xy must have shape (n_sightlines, 2), not {np.shape(xy)}: "
            f"see regular_sightlines and random_sightlines"
        )
    return positions


def columns_at(box: Box, field: Floats, xy: Floats, *, log: bool = False) -> Floats:
    """One of the box's fields, or its log, interpolated across to each sightline: ``(L, nz)``."""
    in_cells = np.round(xy * box.shape[:2] / box.size[:2] - 0.5, 9)
    below, above, share = np.floor(in_cells), np.ceil(in_cells), in_cells % 1
    columns = np.zeros((len(xy), box.shape[2]))
    for upper in itertools.product((False, True), repeat=2):
        i, j = (np.where(upper, above, below) % box.shape[:2]).astype(int).T
        weight = np.where(upper, share, 1 - share).prod(axis=1, keepdims=True)
        columns += weight * (logarithm(field[i, j]) if log else field[i, j])
    return columns


def _sides(face: Box | ArrayLike) -> Floats:
    if isinstance(face, Box):
        return np.array(face.size[:2])
    sides = finite_floats(face, "face", LENGTH)
    if sides.shape not in ((), (2,)) or (sides <= 0).any():
        raise InputError(f"face must be a Box, or one or two positive lengths, not {face!r:.40}")
    return np.broadcast_to(sides, 2)
