"""Stream raw spectra, keep their forests, and fit them all together."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from mfinv._support import Floats, counted
from mfinv.continuum.survey import (
    REDDEST,
    SAME_REDSHIFT,
    Continua,
    Forest,
    find_interlopers,
    fit_continua,
    merged,
)
from mfinv.errors import InputError
from mfinv.io.archive._deltas import Deltas, Source
from mfinv.io.archive._layouts import read_other, read_targets
from mfinv.io.archive._masks import Masks
from mfinv.io.archive._matching import Companions, Quasars, spectra
from mfinv.io.archive._repeats import Observation, by_source, combined
from mfinv.io.archive._target import FIBRE, NOWHERE, Arm, Target, file_number
from mfinv.io.formats import Hdu, Log, Range, Source as File, TableOptions, read_hdus
from mfinv.parallel import Team
from mfinv.sky import MAX_REDSHIFT

_LEAST_PIXELS = 20
_FEW = 10  # sources, which teach too little for their shape to be called the survey's
_NOISE_AMISS = 1.5  # a factor on σ that suggests more than an imperfect pipeline

_NO_REDSHIFT = "it has no redshift"
_INTERLOPER = "it does not look like a quasar or a galaxy at its redshift"
_ASTRAY = "its continuum is far from the mean shape, as with an outflow or a wrong redshift"


@dataclasses.dataclass
class Tally:
    """What became of the spectra.

    ``spectra`` counts by reason those that were rejected before each source's were combined, and
    ``rejected`` lists the sources that were rejected afterwards.
    """

    n_read: int = 0
    n_repeated: int = 0
    n_tables: int = 0  # spectra of no archive's layout, to which the option "columns" applies
    skipped: list[str] = dataclasses.field(default_factory=list)  # why, for each file
    spectra: Counter[str] = dataclasses.field(default_factory=Counter)
    rejected: list[tuple[Source, str]] = dataclasses.field(default_factory=list)

    def pooled(self, team: Team) -> "Tally":
        """All the ranks' counts together."""
        whole = Tally()
        for own in team.gather(self):
            for name, value in vars(own).items():
                setattr(whole, name, getattr(whole, name) + value)
        return whole

    def skipping(self) -> str:
        """The files that held no spectrum, in words."""
        return f"no spectrum in {counted(len(self.skipped), 'file')} ({min(self.skipped):.250})"

    def rejections(self) -> list[str]:
        """A line for each reason."""
        sources = Counter(reason for _, reason in self.rejected)
        return [
            *(f"rejected {spectra(n)}: {reason}" for reason, n in self.spectra.items()),
            *(f"rejected {counted(n, 'source')}: {reason}" for reason, n in sources.items()),
        ]


class RawForests:
    """Collects forests file by file. Nothing else of a spectrum is kept.

    ``is_wanted`` says whether a position passes the cuts on the sky, and ``redshift`` overrides a
    lone spectrum's own. ``options`` keeps what the side tables leave for the spectra.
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
        self.log, self.tally, self._keeps_all = log, Tally(), companions.keep_interlopers
        self.masks = Masks(mask, companions, ends, options)
        self.quasars = None if companions.quasars is None else Quasars(companions.quasars, options)
        self._catalogues = [*filter(None, [self.quasars]), *self.masks.catalogues.values()]
        taken = {label for each in self._catalogues for label in each.table.renamed}
        left = [label for label in options.columns or () if label not in taken]
        self.options = dataclasses.replace(options, columns=left or None)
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
            if not in_folder or (
                self.quasars and self.quasars.match({file_number(source.name)}, NOWHERE)
            ):
                raise
            self.tally.skipped.append(str(fault))
        else:
            self.tally.n_tables += 1
            self._keep("spectrum", source.name, [target])

    def fit(self, mean_flux: Callable[[Floats], Floats], span: Range, team: Team) -> Deltas:
        """Combine each source's spectra and fit them, for a map of ``span`` in observed Å."""
        sources, forests = self._checked(self._combined(team), team)
        if not team.sum(len(forests)):
            raise self._nothing_left(team)
        positions = np.reshape([source.position for source in sources], (-1, 2))
        with_troughs = not self.masks.has_damped_lines(team)
        fit = fit_continua(forests, positions, self.ends, mean_flux, with_troughs, span, team)
        self.tally.rejected += [(sources[row], _ASTRAY) for row in np.flatnonzero(~fit.is_kept)]
        n_forests = round(team.sum(fit.is_kept.sum()))
        if not n_forests:
            raise self._nothing_left(team)
        self._note_spectra(n_forests, team)
        self.masks.report(self.log, team)
        _note_fit(fit, n_forests, self.log, team)
        return Deltas(
            np.array([source.number for source in sources], dtype=np.int64),
            positions,
            np.array([forest.redshift for forest in forests]),
            np.array([source.night for source in sources], dtype=np.int64),
            np.array([forest.fwhm for forest in forests]),
            fit,
            self.tally.rejected,
        )

    def _keep(self, kind: str, name: str, targets: list[Target]) -> None:
        self.log.found[kind] += 1
        self.tally.n_read += len(targets)
        of_file = {file_number(name)} if len(targets) == 1 else set()
        of_source = defaultdict(list)
        for target in targets:
            observation = self._observe(target, of_file)
            if observation:
                of_source[observation.source._replace(night=0)].append(observation)
        for exposures in of_source.values():
            observation, reasons = combined(exposures, in_one_file=True)
            self.tally.spectra.update(reasons)
            self._observations.append(observation)

    def _observe(self, target: Target, of_file: set[int]) -> Observation | None:
        """Find whose spectrum it is, and cut out its forest unless a flag or a cut rejects it."""
        numbers = of_file | {number for number in target.identifiers.values() if number >= 0}
        own = [number for kind, number in target.identifiers.items() if kind != FIBRE]
        source = Source(own[0] if own else -1, target.position, target.redshift, target.night)
        fault = target.doubt
        if self.quasars:
            entry = self.quasars.entry(numbers, target.position)
            if entry is None:
                self.tally.spectra["not in the catalogue"] += 1
                return None
            numbers.update(entry.numbers)
            position = source.position if math.isnan(sum(entry.position)) else entry.position
            number = own[0] if own else entry.identifier
            source = Source(number, position, entry.redshift, entry.night or source.night)
            fault = entry.fault
        if self.redshift is not None:
            source, fault = source._replace(redshift=self.redshift), ""
        if not 0 < source.redshift < MAX_REDSHIFT:
            fault = _NO_REDSHIFT if math.isnan(source.redshift) else "its redshift leaves no forest"
        fault = target.fault or fault
        if not (math.isfinite(source.position[0]) and abs(source.position[1]) <= 90):
            self.tally.spectra[fault or "it has no position"] += 1
            return None
        if not self.is_wanted(source.position):
            self.tally.spectra["outside the range of RA or Dec"] += 1
            return None
        absorbers = self.masks.absorbers(numbers, source.position)
        if fault:
            self.tally.spectra[fault] += 1
            return Observation(source, None, frozenset(), absorbers, False) if absorbers else None
        is_own = abs(source.redshift - target.redshift) < SAME_REDSHIFT * (1 + source.redshift)
        is_doubted = bool(target.doubt) and is_own and self.redshift is None
        forest = self._forest_of(target, source.redshift)
        return Observation(source, forest, target.exposures, absorbers, is_doubted)

    def _forest_of(self, target: Target, redshift: float) -> Forest:
        start, end = np.multiply(self.ends, 1 + redshift)
        arms = target.load(start, max(end, REDDEST * (1 + redshift)))
        spectrum = self.masks.of_spectrum(merged([arm.pixels for arm in arms]), redshift)
        return Forest.cut(spectrum, redshift, self.ends, _resolution(arms, start, end))

    def _combined(self, team: Team) -> list[tuple[Observation, Forest]]:
        """This rank's sources that have enough of a forest, with their absorbers masked."""
        found = []
        for repeats in by_source(self._observations, team):
            whole, reasons = combined(repeats)
            self.tally.spectra.update(reasons)
            if whole.forest is None:
                continue
            forest = self.masks.of_source(whole.forest, whole.absorbers)
            fault = _fault_of(forest)
            if fault:
                self.tally.rejected.append((whole.source, fault))
            else:
                n_used = sum(each.forest is not None for each in repeats) - len(reasons)
                self.tally.n_repeated += n_used > 1
                found.append((whole, forest))
        return found

    def _checked(
        self, found: list[tuple[Observation, Forest]], team: Team
    ) -> tuple[list[Source], list[Forest]]:
        """The sources whose spectra bear out their redshifts."""
        is_doubted = np.array([whole.is_doubted for whole, _ in found], dtype=bool)
        is_interloper, has_forests = np.zeros(len(found), dtype=bool), True
        if not self._keeps_all:
            forests = [forest for _, forest in found]
            is_interloper, has_forests = find_interlopers(forests, is_doubted, team)
        if not has_forests:
            self.log.warn(
                "the spectra show neither a quasar's lines nor a forest of the usual strength; "
                "check their redshifts"
            )
        if team.sum(is_interloper.sum()) > team.sum(len(found)) / 2:
            self.log.warn(
                "most sources do not look as their redshifts say, and were rejected; the option "
                "'keep_interlopers' keeps them"
            )
        sources, forests = [], []
        for (whole, forest), is_rejected in zip(found, is_interloper, strict=True):
            if is_rejected:
                self.tally.rejected.append((whole.source, _INTERLOPER))
            else:
                sources.append(whole.source)
                forests.append(forest)
        return sources, forests

    def _nothing_left(self, team: Team) -> InputError:
        tally, quasars = self.tally.pooled(team), self.quasars
        n_read = spectra(tally.n_read)
        if not tally.n_read:
            cause = tally.skipping() if tally.skipped else "no spectrum"
            return InputError(f"found {cause}; the option 'quasars' is for raw spectra")
        if quasars and not quasars.ways(team):
            return InputError(f"{quasars.name}: no row matches any of {n_read}; {quasars.tried()}")
        if tally.spectra[_NO_REDSHIFT] == tally.n_read and not quasars:
            return InputError(
                "the spectra have no redshifts; give a catalogue with the option 'quasars'"
            )
        return InputError(f"no usable forest in {n_read} ({'; '.join(tally.rejections())})")

    def _note_spectra(self, n_forests: int, team: Team) -> None:
        """Say what was matched, combined and rejected."""
        tally, log = self.tally.pooled(team), self.log
        if tally.skipped:
            log.note(f"skipped, as there is {tally.skipping()}")
        repeats = f"; {tally.n_repeated:,} had spectra in several files" if tally.n_repeated else ""
        log.note(f"{spectra(tally.n_read)} gave {counted(n_forests, 'forest')}{repeats}")
        if self.quasars:
            self.quasars.note_matches("bals" in self.masks.catalogues, log, team)
        else:
            log.note("the redshifts are those that came with the spectra")
        for catalogue in self._catalogues:
            catalogue.report(log, team)
        if self.options.columns and not tally.n_tables:
            log.warn(
                f"the option 'columns' has {','.join(self.options.columns)}, which no table fits"
            )
        for line in tally.rejections():
            log.note(line)


def _note_fit(fit: Continua, n_forests: int, log: Log, team: Team) -> None:
    """What the fit learned and corrected."""
    shape = "the survey's mean shape" if n_forests >= _FEW else "mostly published emission lines"
    log.note(f"each continuum was fitted from {shape}, and a map allows for its error")
    low, high = np.sqrt([fit.noise.factor.min(), fit.noise.factor.max()])
    say = log.warn if max(high, 1 / low) > _NOISE_AMISS else log.note
    factors = " to ".join(dict.fromkeys(f"{factor:.2f}" for factor in (low, high)))
    say(f"the pipeline's noise was checked, and multiplied by {factors}")
    worst = np.abs(fit.calibration).argmax()
    largest, at = abs(fit.calibration[worst]), fit.observed[worst]
    if largest >= 0.005:
        log.note(f"what the spectra share was removed: at most {largest:.0%}, at {at:.0f} Å")
    n_troughs = round(team.sum(fit.n_troughs))
    if n_troughs:
        log.note(f"damped lines and black troughs found: {n_troughs:,}; any wings were corrected")
    if fit.n_in_troughs:
        log.dropped["in a damped line that was found"] += fit.n_in_troughs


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
