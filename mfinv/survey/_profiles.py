"""Quantities that a user lets vary with position: a number, an array or a function."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np

from mfinv._support import (
    Floats,
    Ints,
    as_floats,
    elements_of,
    finite_floats,
    flatten,
    frozen,
    is_list_of_rows,
    number,
    offsets_of,
    row_of_each,
    storable,
)
from mfinv.errors import InputError
from mfinv.lines import Lines
from mfinv.survey._survey import Survey


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """Samples along sightlines: linear between them, and elsewhere equal to the nearest."""

    xy: Floats
    offsets: Ints
    z: Floats
    values: Floats

    def at(self, xy: Floats, line: Ints, z: Floats) -> Floats:
        """The value at ``z`` on the lines ``xy[line]``; ``line`` and ``z`` broadcast together."""
        if not np.array_equal(xy, self.xy[: len(xy)]):
            from scipy.spatial import cKDTree  # slow to load, and reading files does not need it

            line = cKDTree(self.xy).query(xy)[1][line]
        z = np.clip(z, self.z[self.offsets[line]], self.z[self.offsets[line + 1] - 1])
        # Laid end to end, all the sightlines need only one interpolation.
        origin, stride = self.z.min(), np.ptp(self.z) + 1
        known = row_of_each(self.offsets) * stride + (self.z - origin)
        return np.asarray(np.interp(line * stride + (z - origin), known, self.values))

    def __repr__(self) -> str:
        return f"<values along {len(self.xy):,} sightlines>"


Varying: TypeAlias = float | Floats | list[Floats] | Profiles | Callable[..., Any]


def checked_profile(value: Any, name: str, unit: str = "") -> Varying:
    """A float, or a private copy of an array or of ragged rows, or the function itself."""
    if callable(value) or isinstance(value, Profiles):
        return cast("Varying", value)
    if is_list_of_rows(value):
        return [frozen(as_floats(row, name, unit)) for row in value]
    array = as_floats(value, name, unit)
    if np.isinf(array).any():
        raise InputError(f"{name} must be finite")
    return frozen(array) if array.ndim else number(array, name)


def describe_profile(value: Varying) -> str:
    """A short stand-in for the value in a repr."""
    if isinstance(value, np.ndarray):
        return f"<array {value.shape}>"
    return f"<{len(value)} rows>" if isinstance(value, list) else repr(value)


def attach_profile(value: Varying, survey: Survey, name: str) -> Varying:
    """Give an array the positions of the survey's pixels; anything else passes through.

    The array is shaped like the values that the survey was built from, or has one entry for each
    usable pixel. NaN entries are bridged.
    """
    if not isinstance(value, np.ndarray | list):
        return value
    given = survey._given
    fits_given = given is not None and np.shape(value[:1]) == (1,) and len(value) == len(given.z)
    if isinstance(value, np.ndarray) and value.shape == survey.z.shape and not fits_given:
        xy, offsets, z, values = survey.xy, survey.offsets, survey.z, value
    elif given is None:
        values = flatten(value, np.diff(survey.offsets), name)
        xy, offsets, z = survey.xy, survey.offsets, survey.z
    else:
        # The survey's own sightlines first, then those that were masked throughout.
        rows = np.append(given.rows, np.setdiff1d(np.arange(len(given.xy)), given.rows))
        elements = elements_of(offsets_of(given.lengths), rows)
        values = flatten(value, given.lengths, name)[elements]
        xy, offsets = given.xy[rows], offsets_of(given.lengths[rows])
        z = given.z[elements % len(given.z)]
    known = np.isfinite(values) & np.isfinite(z)
    line, z, values = row_of_each(offsets)[known], z[known], values[known]
    lengths = np.bincount(line, minlength=len(xy))
    if not lengths[: survey.n_sightlines].all():
        raise InputError(f"{name} has no finite value on sightline {lengths.argmin()}")
    order, has_values = np.lexsort((z, line)), lengths > 0
    offsets = offsets_of(lengths[has_values])
    return Profiles(xy[has_values], offsets, z[order], values[order])


def without_masked_rows(rows: Floats, survey: Survey) -> Floats:
    """One row a sightline, from an array that may still have rows for wholly masked sightlines."""
    given = survey._given
    if given is not None and len(rows) == len(given.xy) != survey.n_sightlines:
        return rows[given.rows]
    return rows


def evaluate_profile(value: Varying, where: Lines | Survey, name: str, unit: str = "") -> Floats:
    """The value on some lines or at a survey's pixels. A constant stays a 0-d array."""
    if isinstance(value, float):
        return np.array(value)
    if isinstance(value, np.ndarray | list):
        if isinstance(where, Survey):
            return evaluate_profile(attach_profile(value, where, name), where, name)
        rows = flatten(value, np.full(len(where.xy), len(where.z)), name)
        return finite_floats(rows, name).reshape(where.shape)
    line = where.sightline if isinstance(where, Survey) else np.arange(len(where.xy))[:, None]
    if isinstance(value, Profiles):
        return value.at(where.xy, line, where.z)
    x, y, z = np.broadcast_arrays(where.xy[line, 0], where.xy[line, 1], where.z)
    coordinates = [axis.flatten() for axis in (x, y, z)]
    result = (
        value(np.column_stack(coordinates)) if _takes_points(value, name) else value(*coordinates)
    )
    result = finite_floats(result, f"what the function for {name} returned", unit)
    if result.shape not in ((), (z.size,)):
        raise InputError(
            f"the function for {name} returned shape {result.shape} for {z.size} points"
        )
    return np.broadcast_to(result, z.size).reshape(z.shape)


def _takes_points(function: Callable[..., Any], name: str) -> bool:
    """Whether it is called as ``f(points)``, like SciPy's interpolators, or as ``f(x, y, z)``."""
    parameters = inspect.signature(function).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    n_required = sum(p.default is p.empty for p in positional)
    if n_required == 2 or n_required > 3:
        raise InputError(f"a function for {name} must take (x, y, z), or one array of points")
    return n_required == 1
