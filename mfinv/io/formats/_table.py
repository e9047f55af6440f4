"""Columns with a meaning, whatever format they came in and whatever they were called."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfinv._support import Bools, Floats
from mfinv.errors import InputError
from mfinv.io.formats._numerals import parse_number
from mfinv.io.formats._source import UnrecognisedFile
from mfinv.io.formats._units import conversion

# Each role that a column can play, and its other names, in lower case without punctuation.
ROLES = {
    "x": "",
    "y": "",
    "z": "",
    "ra": "radeg raj2000 rightascension targetra",
    "dec": "decdeg dej2000 decj2000 declination targetdec",
    "redshift": "zqso zem quasarredshift",
    "wavelength": "wave lambda wav wl wa wavelengths wavevac optwave λ",
    "air_wavelength": "waveair awav",
    "loglam": "logwave loglambda",
    "delta": "deltaf deltaflux δ",
    "flux": "fl fx flam spec spectrum sci optflam normflux normalisedflux normalizedflux",
    "optical_depth": "tau",
    "log_density": "",
    "sigma": "error err errs er sig noise uncertainty stddev fluxerr fluxerror errflux eflux "
    "sigmaflux flamsig optflamsig deltaerr sigmadelta σ",
    "ivar": "fluxivar invvar inversevariance",
    "variance": "var",
    "continuum": "cont co conti",
    "flags": "andmask qual quality dq",
    "status": "",
    "file": "filename path",
    "error_file": "errfile",
}
WAVELENGTHS = ("wavelength", "air_wavelength", "loglam")
ERRORS = ("sigma", "ivar", "variance")

_NOT_A_LETTER = re.compile(r"[\W_]")
_ROLE_OF = {
    name: role for role, names in ROLES.items() for name in (role.replace("_", ""), *names.split())
}
_LABEL_AND_UNIT = re.compile(
    r"(.*?)\s*[(\[](.*)[)\]]|(.*?)[_/ ](nm|aa?|å|ang|angstroms?|um|deg|rad)", re.IGNORECASE
)


@dataclass(frozen=True)
class Column:
    """A column as the file has it. Its values are read only if they are needed."""

    label: str
    load: Callable[[], NDArray[Any]]
    unit: str = ""

    @classmethod
    def of(cls, label: str, values: NDArray[Any], unit: str = "") -> "Column":
        """A column whose values are at hand."""
        return cls(label, lambda: values, unit)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, asked for by role."""

    name: str
    columns: Sequence[Column]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    meta: Mapping[str, Any] = field(default_factory=dict)
    implied: Sequence[Column] = ()  # wavelengths from a header, unless a column has them

    @property
    def is_labelled(self) -> bool:
        """Whether the file names its columns."""
        return any(column.label for column in self.columns)

    def relabelled(self, labels: Sequence[str] | None) -> "Table":
        """The same table with other names for its columns, if any are given."""
        if labels is None:
            return self
        if len(labels) != len(self.columns):
            raise InputError(
                f"{self.name}: it has {len(self.columns)} columns, "
                f"but the option 'columns' names {len(labels)}"
            )
        columns = [
            Column(label, old.load, split_label(label)[1] or old.unit or split_label(old.label)[1])
            for label, old in zip(labels, self.columns, strict=True)
        ]
        return dataclasses.replace(self, columns=columns)

    def first(self, *roles: str) -> str | None:
        """The first of ``roles`` that a column plays."""
        return next((role for role in roles if role in self._by_role), None)

    def require(self, *roles: str) -> str:
        """Like :meth:`first`, but one must be there."""
        if (role := self.first(*roles)) is None:
            found = ", ".join(column.label or "(unnamed)" for column in self.columns)
            raise UnrecognisedFile(
                f"{self.name}: no column {' or '.join(roles)} among {found:.200}; "
                "if it has another name, the option 'columns' renames them in order"
            )
        return role

    def unit(self, role: str) -> str:
        """The unit stated for a column, which may be empty."""
        column = self._column(role)
        return column.unit or split_label(column.label)[1]

    def raw(self, role: str) -> NDArray[Any]:
        """A column's values as they are stored."""
        values = self._column(role).load()
        if values.dtype == object and len(values) == 1 and np.ndim(values[0]):
            values = values[0]  # a whole spectrum in one row, of variable length
        return values

    def numbers(self, role: str, unit: str | None = None) -> Floats:
        """A column as float64 with NaN where it is masked, converted to ``unit`` if given."""
        values, label = self.raw(role), self._column(role).label
        if values.dtype.kind not in "biuf":
            values = np.ma.masked_array(self._parsed(values, label), np.ma.getmask(values))
        with np.errstate(invalid="ignore"):  # a signalling NaN is a NaN like any other
            numbers: Floats = np.ma.filled(values.astype(np.float64), np.nan)
        if unit is None:
            return numbers
        if (factor := conversion(self.unit(role), unit)) is None:
            raise InputError(
                f"{self.name}: column {label} is in {self.unit(role)}, which does not convert "
                f"to {unit or 'a pure number'}"
            )
        return numbers * factor

    def sigma(self, of: str) -> Floats:
        """The standard deviation of column ``of``, in its unit, from whichever form is there."""
        role = self.require(*ERRORS)
        if role == "sigma":
            return self.numbers(role, self.unit(of) or None)
        return sigma_from(self.numbers(role), -0.5 if role == "ivar" else 0.5)

    def refuse(self, bad: Bools, values: Floats, cause: str) -> None:
        """Raise an error that names the first ``bad`` row, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            raise InputError(f"{self.name}: {self.place(row)}: {cause}, but is {values[row]:g}")

    @functools.cached_property
    def _by_role(self) -> dict[str | None, list[Column]]:
        found: dict[str | None, list[Column]] = {}
        for column in self.columns:
            found.setdefault(role_of(column.label), []).append(column)
        if found.keys().isdisjoint(WAVELENGTHS):
            found.update({role_of(column.label): [column] for column in self.implied})
        return found

    def _column(self, role: str) -> Column:
        columns = self._by_role[self.require(role)]
        exact = [c for c in columns if split_label(c.label)[0].lower() == role]
        if len(exact or columns) > 1:
            raise InputError(
                f"{self.name}: columns {' and '.join(c.label for c in columns)} could each be "
                f"the {role}; name them in order with the option 'columns', and '-' for one to skip"
            )
        return (exact or columns)[0]

    def _parsed(self, values: NDArray[Any], label: str) -> Floats:
        numbers = np.full(values.size, np.nan)
        for row, stored in enumerate(np.ma.masked_array(values).ravel().tolist()):
            cell = stored.decode(errors="replace") if isinstance(stored, bytes) else stored
            # The text reader has tried its cells already, with the file's own decimal mark.
            is_untried = isinstance(cell, str) and (values.dtype != object or cell is not stored)
            number = parse_number(cell.strip(), ".") if is_untried else cell
            if isinstance(number, float | int):
                numbers[row] = number
            elif cell is not None:
                raise InputError(
                    f"{self.name}: {self.place(row)}: column {label} holds {cell!r:.40}, "
                    "not a number"
                )
        return numbers.reshape(values.shape)


def sigma_from(values: Floats, power: float) -> Floats:
    """σ from a variance (``power`` ½) or its inverse (−½); NaN where that is not positive."""
    return np.asarray(np.where(values > 0, values, np.nan) ** power)


def split_label(label: str) -> tuple[str, str]:
    """The name and the unit in a label such as ``wavelength [nm]``."""
    parts = _LABEL_AND_UNIT.fullmatch(label.strip())
    if parts is None or _NOT_A_LETTER.sub("", parts[3] or "x").lower() not in _ROLE_OF:
        return label.strip(), ""
    return (parts[1], parts[2]) if parts[3] is None else (parts[3], parts[4])


def role_of(label: str) -> str | None:
    """What a column of this name holds, if mfinv knows."""
    return _ROLE_OF.get(_NOT_A_LETTER.sub("", split_label(label)[0].lower()))
