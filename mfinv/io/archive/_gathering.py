"""Stream raw spectra, keep their forests, and fit them all together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from mfinv._support import Floats
from mfinv.continuum.survey import REDDEST, Forest, fit_continua, merged
from mfinv.errors import InputError
from mfinv.io.archive._companions import Companions
from mfinv.io.archive._deltas import Deltas, Source
from mfinv.io.archive._layouts import read_other, read_targets
from mfinv.io.archive._masks import Masks
from mfinv.io.archive._repeats import Observation, by_source, combined
from mfinv.io.archive._report import NO_REDSHIFT, Tally, note_fit, note_masks
from mfinv.io.archive._tables import Catalogue
from mfinv.io.archive._target import FILE, NOWHERE, Arm, Target, file_number
from mfinv.io.formats import Hdu, Log, Range, Source as File, TableOptions, read_hdus
from mfinv.parallel import Team
from mfinv.sky import MAX_REDSHIFT

_LEAST_PIXELS = 20
_ASTRAY = "its continuum is far from the mean shape, as with an outflow or a wrong redshift"
_EXTENSIONS = ("CATALOG", "QSO_CAT", "ZCATALOG", "REDSHIFTS", "ZBEST")
_REDSHIFTS = ("Z_QSO", "Z_EM", "REDSHIFT", "Z", "Z_VI", "Z_SPEC", "Z_SYS", "Z_PIPE")


class RawForests:
    """Collects forests file by file. Nothing else of a spectrum is kept.

    ``is_wanted`` says whether a position passes the cuts on the sky, and ``redshift`` overrides a
    lone spectrum's own.
    """

    def __init__(
        self,
        companions: Companions,
        ends: Range,
        mask: Iterable[Range],
        is_wanted: Callable[[Range], bool],
        redshift: float | None,
        options: TableOptions,
        log: Log,
    ) -> None:
        self.ends, self.is_wanted, self.redshift = ends, is_wanted, redshift
        self.options, self.log, self.tally = options, log, Tally()
        self.masks = Masks(mask, companions, options.decimal)
        self.quasars: Catalogue | None = None
        if companions.quasars is not None:
            self.quasars = Catalogue(companions.quasars, "quasars", _EXTENSIONS, options.decimal)
            self._redshifts = self.quasars.numbers(*_REDSHIFTS)
        self._observations: list[Observation] = []

    def take(self, hdus: list[Hdu]) -> bool:
        """Read a FITS file if it is one of an archive's, and say whether it was."""
        found = read_targets(hdus, self.quasars is not None, self.options, self.log)
        if found is not None:
            kind, targets = found
            self._keep(kind, hdus[0].source.name, targets)
        return found is not None

    def take_any(self, source: File, in_folder: bool) -> None:
        """Read a spectrum of any format.

        An archive's folders hold much else. So a file that was only found ``in_folder`` may fail to
        be a spectrum, unless the catalogue names it.
        """
        if source.kind == "fits" and self.take(read_hdus(source)):
            return
        try:
            target = read_other(source, self.options, self.log)
        except InputError as fault:
            named = {FILE: file_number(source.name)}
            if not in_folder or (self.quasars and self.quasars.match(named, NOWHERE).by):
                raise
            self.tally.skipped.append(str(fault))
        else:
            self._keep("spectrum", source.name, [target])

    def fit(self, mean_flux: Callable[[Floats], Floats], span: Range, team: Team) -> Deltas:
        """Combine each source's spectra and fit them, for a map of ``span`` in observed Å."""
        sources, forests, tally = [], [], self.tally
        for repeats in by_source(self._observations, team):
            forest, reasons = combined(repeats)
            tally.spectra.update(reasons)
            if fault := _fault_of(forest):
                tally.rejected.append((repeats[0].source, fault))
                continue
            tally.n_repeated += len(repeats) - len(reasons) > 1
            sources.append(repeats[0].source)
            forests.append(forest)
        if not team.sum(len(forests)):
            raise tally.pooled(team).nothing_left(self.quasars)
        positions = np.reshape([source.position for source in sources], (-1, 2))
        fit = fit_continua(
            forests, positions, self.ends, mean_flux, not self.masks.dlas, span, team
        )
        tally.rejected += [(sources[row], _ASTRAY) for row in np.flatnonzero(~fit.is_kept)]
        if not (n_forests := round(team.sum(fit.is_kept.sum()))):
            raise tally.pooled(team).nothing_left(self.quasars)
        tally.pooled(team).note(n_forests, self.quasars, bool(self.masks.bals), self.log)
        note_masks(self.masks, self.log, team)
        note_fit(fit, self.log, team)
        return Deltas(
            np.array([source.number for source in sources], dtype=np.int64),
            positions,
            np.array([forest.redshift for forest in forests]),
            np.array([source.night for source in sources], dtype=np.int64),
            np.array([forest.fwhm for forest in forests]),
            fit,
            tally.rejected,
        )

    def _keep(self, kind: str, name: str, targets: list[Target]) -> None:
        self.log.found[kind] += 1
        self.tally.n_read += len(targets)
        by_name = {FILE: file_number(name)} if len(targets) == 1 else {}
        of_source: dict[Source, list[tuple[Target, Forest]]] = defaultdict(list)
        for target in targets:
            identifiers = {**target.identifiers, **by_name}
            if source := self._source_of(target, identifiers):
                of_source[source].append((target, self._forest_of(target, source, identifiers)))
        for source, found in of_source.items():
            forests = sorted((forest for _, forest in found), key=lambda forest: -forest.weight)
            exposures = frozenset().union(*(target.exposures for target, _ in found))
            self._observations.append(Observation(source, Forest.combined(forests), exposures))

    def _source_of(self, target: Target, identifiers: dict[str, int]) -> Source | None:
        """Whose spectrum it is, if it is of use. The catalogue adds to ``identifiers``."""
        position, redshift, fault = target.position, target.redshift, target.doubt
        if self.quasars:
            match = self.quasars.match(identifiers, position)
            self.tally.count(match)
            if not match.by:
                return None
            row = int(match.rows[0])
            for kind, number in self.quasars.identifiers_of(row).items():
                identifiers.setdefault(kind, number)
            listed, redshift, fault = self.quasars.position_of(row), float(self._redshifts[row]), ""
            position = position if math.isnan(sum(listed)) else listed
        if self.redshift is not None:
            redshift, fault = self.redshift, ""
        if not 0 < redshift < MAX_REDSHIFT:
            fault = NO_REDSHIFT if math.isnan(redshift) else "its redshift leaves no forest"
        elif not (math.isfinite(position[0]) and abs(position[1]) <= 90):
            fault = "it has no position"
        elif not self.is_wanted(position):
            fault = "outside the range of RA or Dec"
        fault = target.fault or fault
        if fault:
            self.tally.spectra[fault] += 1
            return None
        return Source(_number(target.identifiers, identifiers), position, redshift, target.night)

    def _forest_of(self, target: Target, source: Source, identifiers: Mapping[str, int]) -> Forest:
        start, end = np.multiply(self.ends, 1 + source.redshift)
        arms = target.load(start, max(end, REDDEST * (1 + source.redshift)))
        spectrum = merged([arm.pixels for arm in arms])
        spectrum = self.masks.apply(
            spectrum, identifiers, source.position, source.redshift, self.ends
        )
        return Forest.cut(spectrum, source.redshift, self.ends, _resolution(arms, start, end))


def _number(*sets: Mapping[str, int]) -> int:
    """The number by which a source is known, from the first set of identifiers that has one."""
    return next((ids[kind] for ids in sets for kind in ("TARGETID", "THING_ID") if kind in ids), -1)


def _resolution(arms: list[Arm], start: float, end: float) -> float:
    """The mean over the forest, by the pixels' weights."""
    total = weight = 0.0
    for (at, _, ivar), fwhm in arms:
        known = (at >= start) & (at <= end) & (fwhm > 0)
        total, weight = total + float(ivar[known] @ fwhm[known]), weight + ivar[known].sum()
    return total / weight if weight else math.nan


def _fault_of(forest: Forest) -> str:
    n_usable = np.count_nonzero(forest.pixels.ivar)
    if len(forest.pixels.ivar) < _LEAST_PIXELS:
        return "its redshift leaves no forest in the spectrum, or too little"
    if n_usable < _LEAST_PIXELS:
        return f"its forest is {'almost ' if n_usable else ''}wholly masked"
    return "" if forest.is_detected else "no light is detected in its forest"
