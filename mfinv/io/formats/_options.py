"""The options of reading, checked once and before any file is opened."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import as_floats, one_of
from mfinv.errors import InputError
from mfinv.io.formats._roles import ROLES, role_of

Range = tuple[float, float]


@dataclass(frozen=True)
class TableOptions:
    """What settles an ambiguous file."""

    columns: Sequence[str] | None = None
    wavelength_unit: str | None = None
    decimal: str | None = None
    medium: str | None = None
    extension: str | int | None = None

    def __post_init__(self) -> None:
        if self.medium is not None:
            one_of(self.medium, "medium", ("air", "vacuum"))
        if self.decimal is not None:
            one_of(self.decimal, "decimal", (".", ","))
        if self.wavelength_unit is not None:
            object.__setattr__(self, "wavelength_unit", str(self.wavelength_unit))
        if isinstance(self.columns, str):
            object.__setattr__(self, "columns", self.columns.replace(",", " ").split())
        if len({"=" in label for label in self.columns or ()}) > 1:
            raise InputError("columns must name every column in order, or else only pairs old=new")
        for label in (label.rpartition("=")[2] for label in self.columns or ()):
            if label != "-" and role_of(label) is None:
                raise InputError(f"columns names {label!r}; use '-' or one of {', '.join(ROLES)}")


def as_range(value: Any, name: str, unit: str = "", wraps: bool = False) -> Range:
    """Two numbers, the lower first unless the range ``wraps`` round the sky."""
    ends = as_floats(value, name, unit)
    if ends.shape != (2,) or np.isnan(ends).any():
        raise InputError(f"{name} must be two numbers, from and to, not {value!r:.60}")
    if ends[0] >= ends[1] and not wraps:
        raise InputError(f"{name} must rise, but runs from {ends[0]:g} to {ends[1]:g}")
    return float(ends[0]), float(ends[1])
