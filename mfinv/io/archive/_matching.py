"""The catalogues that come with raw spectra, and which of their rows belong to a spectrum.

A spectrum is known by its position and by a set of numbers: a survey's identifiers, and numbers
that stand for its plate and fibre and for its file's name. The kinds are too large to collide.
"""

import dataclasses
import functools
import math
import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfinv._support import Floats, Ints, PathLike, counted, expanded
from mfinv.continuum.survey import SAME_REDSHIFT
from mfinv.errors import InputError
from mfinv.io.archive._desi import FATAL_STATUS
from mfinv.io.archive._target import FIBRE, NOWHERE, fibre_number, file_number, verdict
from mfinv.io.formats import (
    Log,
    Needs,
    Range,
    SideTable,
    TableLike,
    TableOptions,
    as_text,
    whole_numbers,
)
from mfinv.parallel import Team

SAME_SOURCE = 1.5 / 3600  # degrees, within which two positions are of one source
_ELSEWHERE = 10 / 3600  # degrees, beyond which they are two sources, whatever their identifiers say
_KEYS = {"TARGETID or THING_ID or FILE or RA": ("survey_id", "id", "fibre", "file", "ra")}
_REDSHIFT_FILE = re.compile(r"(spZbest|redrock|zbest)-.*\.fits(\.gz)?")
_FALSE = ("0", "0.0", "f", "false", "no")


@dataclasses.dataclass(frozen=True, eq=False)
class Companions:
    """The options of ``read`` that only raw spectra take."""

    quasars: TableLike = None
    sky_mask: PathLike | None = None
    dlas: TableLike = None
    bals: TableLike = None
    keep_interlopers: bool = False

    def has(self, path: Path) -> bool:
        """Whether a file among the spectra is one of these, or holds the pipeline's redshifts."""
        is_given = bool(self._paths) and path.resolve() in self._paths
        return is_given or bool(_REDSHIFT_FILE.fullmatch(path.name))

    def refuse(self) -> None:
        """Raise if any is given, where there are no raw spectra."""
        for field in dataclasses.fields(self):
            if getattr(self, field.name) is not field.default:
                raise InputError(f"the option '{field.name}' is for files of raw spectra")

    @functools.cached_property
    def _paths(self) -> set[Path]:
        given = (getattr(self, field.name) for field in dataclasses.fields(self))
        return {expanded(each).resolve() for each in given if isinstance(each, str | os.PathLike)}


class _Index:
    """A number for each row, sorted so that rows can be looked up."""

    def __init__(self, values: Ints | Floats) -> None:
        self.values, self._order = values, np.argsort(values, kind="stable")
        self._sorted = values[self._order]

    def between(self, low: float, high: float) -> list[int]:
        part = slice(self._sorted.searchsorted(low), self._sorted.searchsorted(high, "right"))
        return list(self._order[part].tolist())

    def among(self, numbers: Iterable[int]) -> list[int]:
        return sorted(row for number in numbers for row in self.between(number, number))


class Catalogue:
    """A side table whose rows are looked up by number or by position. It counts what it finds."""

    def __init__(self, given: TableLike, option: str, needs: Needs, options: TableOptions) -> None:
        needs = {**needs, **_KEYS}
        # The option "extension" is the spectra's.
        options = dataclasses.replace(options, extension=None)
        self.table = table = SideTable.open(given, option, needs, options)
        table.require(needs)
        self.name, self.positions = table.table.name, table.positions()
        self.warnings = list(table.table.notes)
        self._by_dec = None if self.positions is None else _Index(self.positions[:, 1])
        # A plain ID may be anything in a table that also has a survey's own identifier.
        self._of_sources = self._indices("survey_id") or self._indices("id")
        self._of_spectra = self._indices_of_spectra()
        self._ways: Counter[str] = Counter()  # by which spectra were matched
        self._n_elsewhere = 0  # matched by number to a row at another position

    def match(self, numbers: set[int], position: Range) -> list[int]:
        """A spectrum's rows, the nearest first.

        Identifiers change between data releases. So if one names a row that lies elsewhere on the
        sky, a row at the spectrum's position is preferred.
        """
        way, fallback = "", list[int]()
        for label, index in (self._of_sources | self._of_spectra).items():
            rows = index.among(numbers)
            near = self._not_elsewhere(rows, position)
            if near:
                self._ways[label] += 1
                return near
            if rows:
                way, fallback = label, rows
        if self._by_dec and not math.isnan(sum(position)):
            rows = self._by_dec.between(position[1] - SAME_SOURCE, position[1] + SAME_SOURCE)
            apart = self._distances(rows, position)
            if (apart < SAME_SOURCE).any():
                self._ways["position"] += 1
                return [rows[i] for i in np.argsort(apart, kind="stable") if apart[i] < SAME_SOURCE]
        if fallback:
            self._ways[way] += 1
            self._n_elsewhere += 1
        return fallback

    def ways(self, team: Team) -> Counter[str]:
        """How many spectra were matched in each way, on all ranks."""
        return sum(team.gather(self._ways), Counter())

    def report(self, log: Log, team: Team) -> None:
        """Warn of what was passed over in reading it, and of rows that are out of place."""
        for note in self.warnings:
            log.warn(f"{self.name}: {note}")
        n_elsewhere = round(team.sum(self._n_elsewhere))
        if n_elsewhere:
            log.warn(
                f"{self.name} puts {spectra(n_elsewhere)} elsewhere on the sky than the files do; "
                "its rows were used, with their positions as degrees"
            )

    def tried(self) -> str:
        """The columns by which rows are matched, and those that this table has."""
        return (
            f"tried the columns TARGETID, THING_ID, CATALOGID or ID; {FIBRE}; FILE; and RA and DEC "
            f"in degrees, within {3600 * SAME_SOURCE:g} arcsec. It has {self.table.labels}, which "
            "the option 'columns' can rename"
        )

    def _indices(self, field: str) -> dict[str, _Index]:
        found = {column.label: whole_numbers(column) for column in self.table.columns(field)}
        return {label: _Index(ids) for label, ids in found.items() if (ids >= 0).any()}

    def _indices_of_spectra(self) -> dict[str, _Index]:
        found = {}
        parts = [self.table.columns(field) for field in ("plate", "mjd", "fibre")]
        if all(parts):
            numbers = [whole_numbers(columns[0]) for columns in parts]
            found[FIBRE] = np.where(np.min(numbers, axis=0) > 0, fibre_number(*numbers), -1)
        names = self.table.raw("file")
        if names is not None:
            found["FILE"] = np.array([file_number(as_text(name)) for name in names], np.int64)
        return {label: _Index(numbers) for label, numbers in found.items()}

    def _position(self, row: int) -> Range:
        return NOWHERE if self.positions is None else tuple(self.positions[row].tolist())

    def _not_elsewhere(self, rows: list[int], position: Range) -> list[int]:
        apart = self._distances(rows, position) if rows else ()
        return [row for row, each in zip(rows, apart, strict=True) if not each > _ELSEWHERE]

    def _distances(self, rows: list[int], position: Range) -> Floats:
        if self.positions is None:
            return np.full(len(rows), np.nan)
        return distances(self.positions[rows], np.array(position))


class Entry(NamedTuple):
    """What a catalogue of quasars says of a spectrum. ``numbers`` are those of its whole source."""

    numbers: list[int]
    identifier: int
    position: Range
    redshift: float
    night: int
    fault: str


class Quasars(Catalogue):
    """The sources' redshifts. A source may have a row for each of its spectra, as in spAll."""

    def __init__(self, given: TableLike, options: TableOptions) -> None:
        super().__init__(given, "quasars", {"Z_QSO or Z or REDSHIFT": ["quasar_z"]}, options)
        self._redshifts = self.table.numbers("quasar_z")
        self._flags = {f: self.table.raw(f) for f in ("plate_quality", "primary", "good_spectrum")}
        self._warnings = self._whole("zwarning")
        self._status = self._whole("fibre_status")
        self._nights = self._whole("night")
        # Where the pipeline's redshifts were checked, its doubts about them have been settled.
        self._is_vetted = bool(self.table.columns("vetted"))
        self._rows: set[int] = set()  # that were matched
        self._disputed: set[int] = set()  # that were chosen over a row of another redshift

    def entry(self, numbers: set[int], position: Range) -> Entry | None:
        """The redshift of the source's best row, and the flags of the spectrum's own."""
        rows = self.match(numbers, position)
        if not rows:
            return None
        identifiers = self._numbers(rows[:1], self._of_sources)
        if identifiers:
            found = (index.among(identifiers) for index in self._of_sources.values())
            rows = self._not_elsewhere(next(filter(None, found)), self._position(rows[0]))
        best = min(rows, key=self._rank)
        redshift = float(self._redshifts[best])
        self._rows.update(rows)
        if (np.abs(self._redshifts[rows] - redshift) > SAME_REDSHIFT * (1 + redshift)).any():
            self._disputed.add(best)

        own = [row for index in self._of_spectra.values() for row in index.among(numbers)]
        if not (own or self._numbers([best], self._of_spectra)):
            own = [best]
        fault = next(filter(None, map(self._fault, own)), "")
        if not fault and self._is_doubted(best):
            fault = "the catalogue doubts its redshift"
        return Entry(
            numbers=identifiers + self._numbers(rows, self._of_spectra),
            identifier=identifiers[0] if identifiers else -1,
            position=self._position(best),
            redshift=redshift,
            night=int(self._nights[rows].max()),
            fault=fault,
        )

    def note_matches(self, has_bals: bool, log: Log, team: Team) -> None:
        """Say what was matched, and what was not."""
        ways = self.ways(team)
        rows, disputed = (set().union(*team.gather(own)) for own in (self._rows, self._disputed))
        how = "; ".join(f"{n:,} by {way}" for way, n in ways.items())
        log.note(f"matched {spectra(ways.total())} to {self.name} ({how})")
        if disputed:
            log.warn(
                f"{self.name}: the rows of {counted(len(disputed), 'source')} disagree on the "
                f"redshift; the first that is unflagged and primary was used, such as "
                f"{self._redshifts[min(disputed)]:g} on {self.table.table.place(min(disputed))}"
            )
        n_absent = len(self._redshifts) - len(rows)
        if n_absent:
            log.note(f"{counted(n_absent, 'row')} of the catalogue matched no spectrum")
        if not has_bals and self.table.columns("has_outflow"):
            n_sources = int((self.table.numbers("has_outflow")[list(rows)] > 0).sum())
            if n_sources:
                log.note(
                    f"the catalogue lists broad absorption lines in "
                    f"{counted(n_sources, 'source')}, which only the option 'bals' masks"
                )

    def _whole(self, field: str) -> Ints:
        """A column of whole numbers, with 0 where it or a cell is missing."""
        if not self.table.columns(field):
            return np.zeros(len(self._redshifts), dtype=np.int64)
        return np.nan_to_num(self.table.numbers(field)).clip(0, 2**53).astype(np.int64)

    def _numbers(self, rows: list[int], indices: dict[str, _Index]) -> list[int]:
        """Tables fill in 0 or −1 where a row has no number."""
        return [n for index in indices.values() for n in index.values[rows].tolist() if n > 0]

    def _flag(self, field: str, row: int) -> str:
        column = self._flags[field]
        return "" if column is None else as_text(column[row]).strip().lower()

    def _fault(self, row: int) -> str:
        _, fault = verdict(self._warnings[row], self._flag("plate_quality", row))
        if int(self._status[row]) & FATAL_STATUS or self._flag("good_spectrum", row) in _FALSE:
            return fault or "the pipeline flags its fibre as bad"
        return fault

    def _is_doubted(self, row: int) -> bool:
        doubt, _ = verdict(self._warnings[row])
        return bool(doubt) and not self._is_vetted

    def _rank(self, row: int) -> tuple[bool, ...]:
        """The best row is the least."""
        has_none = math.isnan(self._redshifts[row])
        is_secondary = self._flag("primary", row) in _FALSE
        return has_none, self._is_doubted(row), bool(self._fault(row)), is_secondary


def distances(first: Floats, second: Floats) -> Floats:
    """Between positions that are close, in degrees."""
    east, north = (first - second).T
    return np.asarray(np.hypot(((east + 180) % 360 - 180) * np.cos(np.radians(first[:, 1])), north))


def spectra(n: int) -> str:
    """A count of spectra, in words."""
    return counted(n, "spectrum", "spectra")
