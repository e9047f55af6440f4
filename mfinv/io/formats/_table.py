"""Columns with a meaning, whatever format they came in and whatever they were called."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfinv._support import Bools, Floats
from mfinv.errors import InputError
from mfinv.io.formats._log import Log
from mfinv.io.formats._numerals import parse_number
from mfinv.io.formats._roles import ERRORS, WAVELENGTHS, role_of, split_label
from mfinv.io.formats._source import UnrecognisedFile
from mfinv.io.formats._units import DEGREE, conversion, conversion_of_power

_SEXAGESIMAL = re.compile(r"([-+−]?)(\d+)[:hd ]\s*([0-5]?\d)[:m ]\s*([0-5]?\d(?:[.,]\d*)?)s?")


@dataclass(frozen=True)
class Column:
    """A column as the file has it. Its values are read only if they are needed."""

    label: str
    load: Callable[[], NDArray[Any]]
    unit: str = ""
    meaning: str = ""  # the label that it is read by, if not its own
    cells: Callable[[], list[str]] | None = None  # as they were typed, in a file of text

    @classmethod
    def of(cls, label: str, values: NDArray[Any], unit: str = "") -> "Column":
        """A column whose values are at hand."""
        return cls(label, lambda: values, unit)

    @property
    def name(self) -> str:
        """The label in lower case, without a unit."""
        return split_label(self.label)[0].lower()

    @property
    def role(self) -> str | None:
        """What the column holds, if mfinv knows."""
        return role_of(self.meaning or self.label)

    def taken_as(self, label: str) -> "Column":
        """The column in another role. A unit in ``label`` overrides its own."""
        return dataclasses.replace(self, meaning=label, unit=split_label(label)[1] or self.unit)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, asked for by role.

    ``place`` names a row for an error, such as "line 7". ``meta`` holds the file's keywords.
    """

    name: str
    columns: Sequence[Column]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    meta: Mapping[str, Any] = field(default_factory=dict)
    implied: Sequence[Column] = ()  # wavelengths from a header, unless a column has them
    notes: Sequence[str] = ()  # what the reader of the format had to assume
    # The columns whose values were asked for. Tables that are made from this one share the set.
    _read: set[int] = field(default_factory=set)

    @property
    def is_labelled(self) -> bool:
        """Whether the file names its columns."""
        return any(column.label or column.meaning for column in self.columns)

    @property
    def writer(self) -> str:
        """The program that wrote the file, among those whose conventions matter; or empty."""
        names = {column.name for column in self.columns}
        if self.keyword("PYP_SPEC", "PYPELINE", "VERSPYP") or names & {"wave_grid_mid", "opt_wave"}:
            return "PypeIt"
        return "specutils" if {"wavelength", "flux", "uncertainty"} <= names else ""

    def keyword(self, *names: str) -> str:
        """The value of the first of these keywords that the header has, or empty."""
        return next(filter(None, (self._keywords.get(name) for name in names)), "")

    def keyword_number(self, *names: str) -> float:
        """The same as a number, which is NaN if the keyword is absent or holds a word."""
        number = parse_number(self.keyword(*names), ".")
        return math.nan if number is None else number

    def relabelled(self, labels: Sequence[str] | None) -> "Table":
        """The table with other names for all its columns in order, or for some as ``old=new``."""
        if labels is None:
            return self
        if any("=" in label for label in labels):
            labels = self._renamed(labels)
        if len(labels) != len(self.columns):
            raise InputError(
                f"{self.name}: it has {len(self.columns)} columns, "
                f"but the option 'columns' names {len(labels)}"
            )
        columns = [old.taken_as(label) for label, old in zip(labels, self.columns, strict=True)]
        return dataclasses.replace(self, columns=columns)

    def playing(self, *roles: str) -> list[Column]:
        """Every column that plays one of ``roles``."""
        return [column for role in roles for column in self._by_role.get(role, ())]

    def with_only(self, column: Column) -> "Table":
        """The table without the other columns of this one's role."""
        columns = [c for c in self.columns if c is column or c.role != column.role]
        return dataclasses.replace(self, columns=columns)

    def report(self, log: Log) -> None:
        """Once the table has been read, note what was assumed and what was passed over."""
        for note in self.notes:
            log.note(note)
        unused = [
            column.label or f"number {number}"
            for number, column in enumerate(self.columns, 1)
            if id(column) not in self._read and "-" not in (column.label, column.meaning)
        ]
        if unused:
            log.note(f"columns that were not used: {', '.join(unused):.300}")

    def first(self, *roles: str) -> str | None:
        """The first of ``roles`` that a column plays."""
        return next((role for role in roles if role in self._by_role), None)

    def require(self, *roles: str) -> str:
        """Like :meth:`first`, but one must be there."""
        role = self.first(*roles)
        if role is None:
            found = ", ".join(column.label or "(unnamed)" for column in self.columns)
            raise UnrecognisedFile(
                f"{self.name}: no column {' or '.join(roles)} among {found:.200}; "
                "if it has another name, the option 'columns' renames them in order"
            )
        return role

    def label(self, role: str) -> str:
        """What the file calls a column."""
        return self._column(role).label or role

    def unit(self, role: str) -> str:
        """The unit stated for a column, which may be empty."""
        column = self._column(role)
        return column.unit or split_label(column.label)[1]

    def raw(self, role: str) -> NDArray[Any]:
        """A column's values as they are stored."""
        column = self._column(role)
        self._read.add(id(column))
        values = column.load()
        has_arrays_in_cells = values.dtype == object and len(values) and np.ndim(values[0])
        return stacked([values]) if has_arrays_in_cells else values

    def numbers(self, role: str, unit: str | None = None) -> Floats:
        """A column as float64 with NaN where it is masked, converted to ``unit`` if given."""
        values, label = self.raw(role), self.label(role)
        if values.dtype.kind not in "biuf":
            values = np.ma.masked_array(self._parsed(values, label), np.ma.getmask(values))
        with np.errstate(invalid="ignore"):  # a signalling NaN is a NaN like any other
            numbers: Floats = np.ma.filled(values.astype(np.float64), np.nan)
        if unit is None:
            return numbers
        factor = conversion(self.unit(role), unit)
        if factor is None:
            raise InputError(
                f"{self.name}: column {label} is in {self.unit(role)}, which does not convert "
                f"to {unit or 'a pure number'}"
            )
        return numbers * factor

    def texts(self, role: str) -> list[str]:
        """A column as text, which is empty where it is masked."""
        cells = np.ma.masked_array(self.raw(role)).tolist()
        return ["" if cell is None else as_text(cell).strip() for cell in cells]

    def degrees(self, role: str) -> Floats:
        """The column ``ra`` or ``dec``: decimal, or sexagesimal in hours (RA) or degrees (Dec)."""
        if self.raw(role).dtype.kind not in "iuf":
            angles = [_sexagesimal(text) for text in self.texts(role)]
            if None not in angles:
                return np.array(angles, dtype=np.float64) * (15 if role == "ra" else 1)
        return self.numbers(role, DEGREE)

    def sigma(self, unit: str, log: Log) -> Floats:
        """The standard deviation of values in ``unit``, from whichever form is there."""
        role = self.require(*ERRORS)
        if role == "sigma":
            return self.numbers(role, unit or None)
        power = -0.5 if role == "ivar" else 0.5
        factor = conversion_of_power(self.unit(role), power, unit)
        if factor is None:
            log.warn(f"the {role}'s unit, {self.unit(role)}, was taken to go with {unit}")
        return sigma_from(self.numbers(role), power) * (factor or 1.0)

    def refuse(self, bad: Bools, values: Floats, cause: str) -> None:
        """Raise an error that names the first ``bad`` row, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{self.name}: {self.place(row)}: {cause}, but is {values.flat[row]:g}"
            )

    def _renamed(self, pairs: Sequence[str]) -> list[str]:
        """A label for every column. One that had a role which a pair gives away is skipped."""
        new = {old.strip().lower(): new for old, _, new in (pair.partition("=") for pair in pairs)}
        absent = new.keys() - {column.name for column in self.columns}
        if absent:
            raise InputError(f"{self.name}: it has no column {min(absent)} to rename")
        taken = {role_of(label) for label in new.values()} - {None}
        return [new.get(c.name, "-" if c.role in taken else c.meaning) for c in self.columns]

    @functools.cached_property
    def _keywords(self) -> dict[str, str]:
        return {str(key).upper(): as_text(value) for key, value in self.meta.items()}

    @functools.cached_property
    def _by_role(self) -> dict[str | None, list[Column]]:
        found: dict[str | None, list[Column]] = {}
        for column in self.columns:
            found.setdefault(column.role, []).append(column)
        if found.keys().isdisjoint(WAVELENGTHS):
            found.update({column.role: [column] for column in self.implied})
        return found

    def _column(self, role: str) -> Column:
        """Of several columns in one role, the one that bears the role's own name."""
        columns = self._by_role[self.require(role)]
        exact = [c for c in columns if split_label(c.meaning or c.label)[0].lower() == role]
        if len(exact or columns) > 1:
            raise InputError(
                f"{self.name}: columns {' and '.join(c.label for c in columns)} could each be "
                f"the {role}; name them in order with the option 'columns', and '-' for one to skip"
            )
        return (exact or columns)[0]

    def _parsed(self, values: NDArray[Any], label: str) -> Floats:
        numbers = np.full(values.size, np.nan)
        for row, cell in enumerate(np.ma.masked_array(values).ravel().tolist()):
            number = cell
            # Among objects, a string is a word that the text reader found not to be a number.
            if isinstance(cell, bytes) or (isinstance(cell, str) and values.dtype != object):
                cell = as_text(cell)
                number = parse_number(cell.strip(), ".")
            if isinstance(number, float | int):
                numbers[row] = number
            elif cell is not None:
                raise InputError(
                    f"{self.name}: {self.place(row)}: column {label} holds {cell!r:.40}, "
                    "not a number"
                )
        return numbers.reshape(values.shape)


def as_text(value: Any) -> str:
    """A cell or a keyword as text. FITS and HDF5 give theirs as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _sexagesimal(text: str) -> float | None:
    parts = _SEXAGESIMAL.fullmatch(text)
    if not parts:
        return None
    sign, whole, minutes, seconds = parts.groups()
    size = int(whole) + int(minutes) / 60 + float(seconds.replace(",", ".")) / 3600
    return size if sign in ("", "+") else -size


def sigma_from(values: Floats, power: float) -> Floats:
    """σ from a variance (``power`` ½) or its inverse (−½); NaN where that is not positive."""
    return np.asarray(np.where(values > 0, values, np.nan) ** power)


def stacked(arrays: Sequence[NDArray[Any]]) -> Floats:
    """All the rows of some arrays as one array, with NaN beyond the end of the shorter rows."""
    rows = [row for a in arrays for row in (a if a.ndim > 1 or a.dtype == object else [a])]
    padded = np.full((len(rows), max(map(np.size, rows), default=0)), np.nan)
    for target, row in zip(padded, rows, strict=True):
        target[: np.size(row)] = np.ma.filled(np.ravel(row).astype(np.float64), np.nan)
    return padded


class _Dialect(NamedTuple):
    """Roles by column name. A table is of this dialect if it has all the ``required`` names."""

    required: dict[str, str]
    optional: dict[str, str]


def _pypeit(extraction: str, flux: str) -> _Dialect:
    return _Dialect(
        {f"{extraction}_wave": "wavelength", f"{extraction}_{flux}": "flux"},
        {
            f"{extraction}_{flux}_ivar": "ivar",
            f"{extraction}_{flux}_sig": "sigma",
            f"{extraction}_mask": "good",
            f"{extraction}_fwhm": "fwhm [Angstrom]",
        },
    )


# In order of preference.
_DIALECTS = (
    *(_pypeit(how, flux) for flux in ("flam", "counts") for how in ("opt", "box")),
    _Dialect(  # PypeIt's stacks of orders
        {"wave_stack": "wavelength", "flux_stack": "flux"},
        {"ivar_stack": "ivar", "mask_stack": "good"},
    ),
    _Dialect({"flux_reduced": "flux", "err_reduced": "sigma"}, {}),  # ESO, if not flux-calibrated
    _Dialect({"x": "wavelength", "y": "flux", "dy": "sigma"}, {}),  # Astrocook
)


def translated(table: Table) -> Table:
    """The table, with roles for the columns that its writer names in a way of its own."""
    names = [column.name for column in table.columns]
    if "flux" in names or table.first("delta", "z"):
        return table
    for required, optional in _DIALECTS:
        if required.keys() <= set(names):
            roles = required | optional
            columns = [
                column.taken_as(roles[name]) if name in roles else column
                for name, column in zip(names, table.columns, strict=True)
            ]
            return dataclasses.replace(table, columns=columns)
    return table
