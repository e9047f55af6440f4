"""Say what became of a survey's raw spectra."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from mfinv._support import counted
from mfinv.continuum.survey import Continua
from mfinv.errors import InputError
from mfinv.io.archive._deltas import Source
from mfinv.io.archive._masks import Masks
from mfinv.io.archive._tables import Catalogue, Match
from mfinv.io.formats import Log
from mfinv.parallel import Team

NO_REDSHIFT = "it has no redshift"
_OUTFLOWS = ("BI_CIV", "BAL_FLAG_VI")  # columns that are positive for a BAL quasar
_FEW = 10  # sources, which teach too little for their shape to be called the survey's
_NOISE_AMISS = 1.5  # a factor on σ that suggests more than an imperfect pipeline


@dataclass
class Tally:
    """What became of the spectra.

    ``spectra`` counts by reason those that were rejected before each source's were combined, and
    ``rejected`` lists the sources that were rejected afterwards.
    """

    n_read: int = 0
    n_repeated: int = 0
    n_elsewhere: int = 0  # matched by identifier to a row at another position
    matches: Counter[str] = field(default_factory=Counter)
    skipped: list[str] = field(default_factory=list)  # why, for each file
    rows: set[int] = field(default_factory=set)  # of the catalogue, that were matched
    spectra: Counter[str] = field(default_factory=Counter)
    rejected: list[tuple[Source, str]] = field(default_factory=list)

    def count(self, match: Match) -> None:
        """Record what the catalogue had for one spectrum."""
        if not match.by:
            self.spectra["not in the catalogue"] += 1
            return
        self.matches[match.by] += 1
        self.n_elsewhere += match.is_elsewhere
        self.rows.update(match.rows.tolist())

    def pooled(self, team: Team) -> "Tally":
        """All the ranks' counts together."""
        whole = Tally()
        for own in team.gather(self):
            whole.n_read += own.n_read
            whole.n_repeated += own.n_repeated
            whole.n_elsewhere += own.n_elsewhere
            whole.matches += own.matches
            whole.skipped += own.skipped
            whole.rows |= own.rows
            whole.spectra += own.spectra
            whole.rejected += own.rejected
        return whole

    def nothing_left(self, quasars: Catalogue | None) -> InputError:
        """The error for spectra that leave no forest."""
        spectra = _spectra(self.n_read)
        if not self.n_read:
            cause = self._skipping() if self.skipped else "no spectrum"
            return InputError(f"found {cause}; the option 'quasars' is for raw spectra")
        if quasars and not self.matches:
            return InputError(f"{quasars.name}: no row matches any of {spectra}; {quasars.tried()}")
        if self.spectra[NO_REDSHIFT] == self.n_read and not quasars:
            return InputError(
                "the spectra have no redshifts; give a catalogue with the option 'quasars'"
            )
        return InputError(f"no usable forest in {spectra} ({'; '.join(self._rejections())})")

    def note(self, n_forests: int, quasars: Catalogue | None, has_bals: bool, log: Log) -> None:
        """Say what was matched, combined and rejected."""
        if self.skipped:
            log.note(f"skipped, as there is {self._skipping()}")
        repeats = f"; {self.n_repeated:,} had spectra in several files" if self.n_repeated else ""
        log.note(f"{_spectra(self.n_read)} gave {counted(n_forests, 'forest')}{repeats}")
        if quasars:
            self._note_matches(quasars, log)
            if not has_bals and quasars.has(*_OUTFLOWS):
                self._note_outflows(quasars, log)
        else:
            log.note("the redshifts are those that came with the spectra")
        for line in self._rejections():
            log.note(line)

    def _note_matches(self, quasars: Catalogue, log: Log) -> None:
        ways = "; ".join(f"{n:,} by {how}" for how, n in self.matches.items())
        log.note(f"matched {_spectra(self.matches.total())} to {quasars.name} ({ways})")
        if self.n_elsewhere:
            log.warn(
                f"{quasars.name} puts {_spectra(self.n_elsewhere)} elsewhere on the sky than the "
                "files do; its positions were used, as degrees"
            )
        if n_absent := quasars.n_rows - len(self.rows):
            log.note(f"{counted(n_absent, 'row')} of the catalogue matched no spectrum")

    def _note_outflows(self, quasars: Catalogue, log: Log) -> None:
        if n_sources := int((quasars.numbers(*_OUTFLOWS)[list(self.rows)] > 0).sum()):
            log.note(
                f"the catalogue lists broad absorption lines in {counted(n_sources, 'source')}, "
                "which only the option 'bals' masks"
            )

    def _skipping(self) -> str:
        return f"no spectrum in {counted(len(self.skipped), 'file')} ({min(self.skipped):.250})"

    def _rejections(self) -> list[str]:
        sources = Counter(reason for _, reason in self.rejected)
        return [
            *(f"rejected {_spectra(n)}: {reason}" for reason, n in self.spectra.items()),
            *(f"rejected {counted(n, 'source')}: {reason}" for reason, n in sources.items()),
        ]


def note_masks(masks: Masks, log: Log, team: Team) -> None:
    """What the catalogues of absorbers matched, and what every mask dropped."""
    for option, catalogue in (("dlas", masks.dlas), ("bals", masks.bals)):
        n_matched = round(team.sum(masks.matched[option]))
        if catalogue and n_matched:
            log.note(f"{catalogue.name} has rows for {_spectra(n_matched)}")
        elif catalogue:
            log.warn(f"{catalogue.name}: no row matches a spectrum; {catalogue.tried()}")
    log.dropped += masks.dropped


def note_fit(fit: Continua, log: Log, team: Team) -> None:
    """What the fit learned and corrected."""
    n_forests = round(team.sum(fit.is_kept.sum()))
    shape = "the survey's mean shape" if n_forests >= _FEW else "mostly published emission lines"
    log.note(f"each continuum was fitted from {shape}, and a map allows for its error")
    low, high = np.sqrt([fit.noise.factor.min(), fit.noise.factor.max()])
    say = log.warn if max(high, 1 / low) > _NOISE_AMISS else log.note
    factors = " to ".join(dict.fromkeys(f"{factor:.2f}" for factor in (low, high)))
    say(f"the pipeline's noise was checked, and multiplied by {factors}")
    if (largest := np.abs(fit.calibration).max()) >= 0.005:
        at = fit.observed[np.abs(fit.calibration).argmax()]
        log.note(f"what the spectra share was removed: at most {largest:.0%}, at {at:.0f} Å")
    if n_troughs := round(team.sum(fit.n_troughs)):
        log.note(f"damped lines and black troughs found: {n_troughs:,}; any wings were corrected")
    if fit.n_in_troughs:
        log.dropped["in a damped line that was found"] += fit.n_in_troughs


def _spectra(n: int) -> str:
    return counted(n, "spectrum", "spectra")
