"""Rows of unequal length, stored end to end with their offsets, and running statistics."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mfinv._support._checks import as_floats
from mfinv._support._types import Floats, Ints
from mfinv.errors import InputError


def offsets_of(lengths: Any) -> Ints:
    """Where each row starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def row_of_each(offsets: Ints) -> Ints:
    """The row that each element belongs to."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def elements_of(offsets: Ints, rows: Ints) -> Ints:
    """The indices of all the elements of ``rows``, row after row."""
    lengths = offsets[rows + 1] - offsets[rows]
    return np.arange(lengths.sum()) + np.repeat(offsets[rows] - offsets_of(lengths)[:-1], lengths)


def is_list_of_rows(value: Any) -> bool:
    """Whether ``value`` is a sequence of separate rows rather than one array."""
    is_sequence = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.object_
    return is_sequence and any(isinstance(row, list | tuple) or np.ndim(row) for row in value)


def flatten(value: Any, lengths: Ints, name: str, unit: str = "", exact: bool = False) -> Floats:
    """Lay rows of the given lengths end to end. Unless ``exact``, one number may fill a row."""
    n_rows, width = len(lengths), int(lengths.max(initial=0))
    regular = bool((lengths == width).all())
    if is_list_of_rows(value):
        rows = [as_floats(row, name, unit) for row in value]
        if len(rows) not in (1, n_rows):
            raise InputError(f"{name} has {len(rows)} rows, but there are {n_rows} sightlines")
        rows *= n_rows // len(rows)
        for index, (row, length) in enumerate(zip(rows, lengths, strict=True)):
            if row.ndim > 1 or row.size not in (length, length if exact else 1):
                raise InputError(
                    f"{name} has shape {row.shape} on sightline {index}, which has {length} pixels"
                )
            rows[index] = np.broadcast_to(row, length)
        return np.concatenate(rows)
    array = as_floats(value, name, unit)
    if exact and array.shape not in ((width,), (1, width), (n_rows, width)):
        raise InputError(f"{name} has shape {array.shape}, but needs one number for each pixel")
    if regular:
        try:
            return np.broadcast_to(array, (n_rows, width)).ravel()
        except ValueError:
            raise InputError(
                f"{name} has shape {array.shape}, which does not fit values of shape "
                f"{(n_rows, width)}"
            ) from None
    if array.shape in ((), (n_rows,), (n_rows, 1)):
        return np.repeat(np.broadcast_to(array.ravel(), n_rows), lengths)
    raise InputError(
        f"{name} has shape {array.shape}, but the values are ragged: give it as {n_rows} rows too"
    )


def mean_and_std(values: Iterable[Floats]) -> tuple[Floats, Floats]:
    """The mean and the sample standard deviation of two or more arrays, by Welford's method.

    Only one of the arrays is held at a time.
    """
    n, mean, squares = 0, np.zeros(()), np.zeros(())
    for value in values:
        n += 1
        change = value - mean
        mean = mean + change / n
        squares = squares + change * (value - mean)
    return np.asarray(mean), np.asarray(np.sqrt(squares / (n - 1)))
