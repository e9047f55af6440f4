"""What reading found, chose and dropped, summed over files."""

import warnings
from collections import Counter

import numpy as np

from mfinv._support import Bools, Floats, counted
from mfinv.errors import MfinvWarning
from mfinv.parallel import Team

# Archives put these in place of a value or an error that they do not have.
_SENTINELS = (-99999.0, -9999.0, -999.0, 9999.0, 99999.0)
_HUGE = 1e29


class Log:
    """Collects the lines of ``Survey.notes``."""

    def __init__(self) -> None:
        self.found: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self._remarks: dict[str, bool] = {}  # whether each is also a warning

    def note(self, text: str) -> None:
        """Record a choice, once however many files it is made for."""
        self._remarks.setdefault(text, False)

    def warn(self, text: str) -> None:
        """Record something that could mislead a user who does not read the notes."""
        self._remarks[text] = True

    def drop(self, keep: Bools, bad: Bools, reason: str) -> Bools:
        """Take the ``bad`` pixels out of ``keep``, and count those that were still in it."""
        n_lost = int(np.count_nonzero(keep & bad))
        if n_lost:
            self.dropped[reason] += n_lost
        return keep & ~bad if n_lost else keep

    def all_but(self, bad: Bools, reason: str) -> Bools:
        """The pixels that are not ``bad``. The others are counted as dropped."""
        return self.drop(np.ones_like(bad), bad, reason)

    def usable(self, values: Floats, sigma: Floats, among: Bools | None = None) -> Bools:
        """The pixels that hold a measurement and an error."""
        keep = np.ones(values.shape, dtype=bool) if among is None else among
        keep = self.drop(keep, is_placeholder(values), "the value is missing or a sentinel")
        bad_error = is_placeholder(sigma) | (sigma <= 0)
        return self.drop(keep, bad_error, "the error or weight is missing, zero or negative")

    def pool(self, team: Team) -> None:
        """Collect every rank's entries on rank 0, which alone reports them."""
        logs = team.gather((self.found, self.dropped, self._remarks))
        self.found, self.dropped, self._remarks = Counter(), Counter(), {}
        for found, dropped, remarks in () if team.rank else logs:
            self.found += found
            self.dropped += dropped
            self._remarks |= remarks

    def drop_summary(self) -> str:
        """Why pixels were dropped, on one line."""
        return "; ".join(f"{n:,} dropped: {reason}" for reason, n in self.dropped.items())

    def close(self) -> tuple[str, ...]:
        """Issue the warnings, and return all the lines."""
        for text, is_warning in self._remarks.items():
            if is_warning:
                warnings.warn(text, MfinvWarning, stacklevel=3)
        return (
            *(f"read {counted(n, 'file')}: {kind}" for kind, n in self.found.items()),
            *self._remarks,
            *(f"dropped {counted(n, 'pixel')}: {reason}" for reason, n in self.dropped.items()),
        )


def is_placeholder(values: Floats) -> Bools:
    """Where a number is missing, or is one of the sentinels that stand for that."""
    size = np.abs(values)
    missing = ~(size < _HUGE)
    if not (size >= 999).any():  # as is usual, and spares the slow search
        return missing
    return missing | np.isin(values, _SENTINELS)
