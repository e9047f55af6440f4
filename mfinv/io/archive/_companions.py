"""The files and tables that come with raw spectra."""

import functools
import os
import re
from dataclasses import dataclass, fields
from pathlib import Path

from mfinv._support import PathLike, expanded
from mfinv.errors import InputError
from mfinv.io.archive._tables import TableLike

_REDSHIFT_FILE = re.compile(r"(spZbest|redrock|zbest)-.*\.fits(\.gz)?")


@dataclass(frozen=True, eq=False)
class Companions:
    """The options of ``read`` that only raw spectra take."""

    quasars: TableLike = None
    sky_mask: PathLike | None = None
    dlas: TableLike = None
    bals: TableLike = None

    def has(self, path: Path) -> bool:
        """Whether a file among the spectra is one of these, or holds the pipeline's redshifts."""
        is_given = bool(self._paths) and path.resolve() in self._paths
        return is_given or bool(_REDSHIFT_FILE.fullmatch(path.name))

    def refuse(self) -> None:
        """Raise if any is given, where there are no raw spectra."""
        for field in fields(self):
            if getattr(self, field.name) is not None:
                raise InputError(f"the option '{field.name}' is for files of raw spectra")

    @functools.cached_property
    def _paths(self) -> set[Path]:
        given = (getattr(self, field.name) for field in fields(self))
        return {expanded(each).resolve() for each in given if isinstance(each, str | os.PathLike)}
