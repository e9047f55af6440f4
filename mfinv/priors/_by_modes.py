"""A theory's covariances and draws, mode by mode along the line of sight."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pylops import LinearOperator
from scipy.fft import next_fast_len

from mfinv._support import Floats, Ints, require_memory
from mfinv.lines import Lines
from mfinv.operators import (
    FEWEST_NODES,
    Modes,
    Side,
    Sites,
    SpectralCovariance,
    Transform,
    is_regular,
)
from mfinv.priors._coupling import FreeCoupling, Tables, TiedCoupling, tables_of
from mfinv.priors._theory import Theory
from mfinv.priors._waves import draw_modes

_LINES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class ByModes:
    """Fields by number: 0 is log density, and 1 is the velocity in km/s.

    A covariance holds a matrix of lines by lines at each knot. That makes it positive to rounding,
    as exact data need, but it suits only a bundle.

    Parameters
    ----------
    theory : Theory
    kms_per_mpc : float
    roughness : float
        The share of the density's variance that is added independently at each node.
    sightlines : Lines, optional
        Under the strong prior, those to whose density the velocity is tied.
    """

    theory: Theory
    kms_per_mpc: float
    roughness: float
    sightlines: Lines | None = None

    def between(
        self,
        target: Lines,
        target_fields: tuple[int, ...],
        source: Lines,
        source_fields: tuple[int, ...],
        floor: float = 0.0,
    ) -> LinearOperator:
        """The covariance, less any correlations across the line of sight below ``floor``."""
        modes, tables = self._modes(target.z, source.z), self._tables(target_fields + source_fields)
        into = out_of = self._side(source, source_fields, modes)
        if target is not source or target_fields != source_fields:
            into = self._side(target, target_fields, modes)
        coupling = self._tied(tables) or FreeCoupling(tables, floor)
        white = self.roughness * self.theory.variances[0] + self.theory.variance_beyond(modes.k[-1])
        return SpectralCovariance(coupling, modes, into, out_of, white)

    def reach(self, fields: Sequence[int], floor: float) -> float:
        """The separation across the line of sight past which correlations are below ``floor``."""
        if self.sightlines is not None:
            return math.inf
        return float(self._tables(fields).reaches(floor).max())

    def tied_variance(self, target: Lines) -> Floats:
        """The variance of the tied velocity on each target line, for sightlines that never end."""
        tables, velocity = self._tables([1]), Sites(target.positions, (1,))
        tied = self._tied(tables)
        assert tied is not None
        shares = [
            (tied.weights(knot, velocity) * tables.matrix(knot, velocity, tied.sightlines)).sum(0)
            for knot in range(len(tables.knots))
        ]
        return np.asarray(tables.variances(1) @ shares * self.kms_per_mpc**2)

    def draw(
        self, sets: list[Lines], fields: Sequence[int], n_draws: int, rng: np.random.Generator
    ) -> list[Floats]:
        """Joint draws of one field on each set of lines: arrays ``(n_draws, L, N)``."""
        tables = self._tables(fields)
        tied = self._tied(tables)
        every, columns = _union([self.sightlines, *sets] if tied and self.sightlines else sets)
        z = np.concatenate([lines.z for lines in sets])
        modes = self._modes_of(z.min(), self.theory.step / 2, np.ptp(z), np.ptp(z))
        n_values = n_draws * sum(math.prod(lines.shape) for lines in sets)
        n_values += 2 * tables.n_fields * len(modes.k) * len(every.xy)
        require_memory(8.0 * n_values, "this draw", "ask for less")
        transforms = [
            self._side(lines, (field,), modes).transform
            for lines, field in zip(sets, fields, strict=True)
        ]
        draws: list[Floats] = [np.empty((n_draws, *lines.shape)) for lines in sets]
        done = 0
        for parts in draw_modes(tables, modes, every, tied, n_draws, rng):
            batch = slice(done, done := done + parts.shape[3])
            for out, field, transform, own in zip(
                draws, fields, transforms, columns[-len(sets) :], strict=True
            ):
                for start in range(0, len(own), _LINES_AT_ONCE):
                    some = slice(start, start + _LINES_AT_ONCE)
                    out[batch, some] = transform.synthesise(parts[:, :, field][..., own[some]])
        return draws

    def _tables(self, fields: Sequence[int]) -> Tables:
        return tables_of(self.theory, 1 + max(fields))

    def _tied(self, tables: Tables) -> TiedCoupling | None:
        if self.sightlines is None or tables.n_fields == 1:
            return None
        return TiedCoupling(tables, self.sightlines.positions)

    def _modes(self, target: Floats, source: Floats) -> Modes:
        """Modes that follow from the source alone, so that a map agrees exactly with its fit."""
        span, step = float(np.ptp(source)), self.theory.step
        if len(source) > 1 and is_regular(source) and source[1] - source[0] > step / 256:
            spacing = span / (len(source) - 1)
            step = spacing / math.ceil(spacing / step)
        furthest = max(target.max() - source.min(), source.max() - target.min())
        return self._modes_of(source.min(), step, span, furthest)

    def _modes_of(self, origin: float, step: float, span: float, furthest: float) -> Modes:
        length = max(2 * span, span + 1.5 * self.theory.padding, FEWEST_NODES * step)
        while furthest > min(0.65 * length, length - self.theory.padding):
            length *= 2
        require_memory(
            4096.0 * length / step,
            f"a spectrum with structure at {step:.2g} Mpc/h, along {furthest:.3g} Mpc/h,",
            "check that k is in h/Mpc and z in Mpc/h, or widen the spectrum's window",
        )
        size = next_fast_len(math.ceil(length / step), real=True)
        return Modes(float(origin), step, size, self.theory.highest)

    def _side(self, lines: Lines, fields: tuple[int, ...], modes: Modes) -> Side:
        amplitudes = np.sqrt(self.theory.line_power(modes.k)) * [1, 1j * self.kms_per_mpc]
        transform = Transform(modes, lines.z, amplitudes[:, fields])
        return Side(Sites(lines.positions, fields), transform)


def _union(sets: Sequence[Lines]) -> tuple[Lines, list[Ints]]:
    """The first set's lines, then the others' new ones; and where each set is among them."""
    xy = np.concatenate([lines.xy for lines in sets])
    _, first, inverse = np.unique(xy[:, 0] + 1j * xy[:, 1], return_index=True, return_inverse=True)
    is_kept = np.arange(len(xy)) < len(sets[0].xy)
    is_kept[first] = True
    columns = (np.cumsum(is_kept) - 1)[first[inverse]]
    ends = np.cumsum([len(lines.xy) for lines in sets])[:-1]
    return Lines(xy[is_kept], [0.0], sets[0].frame), np.split(columns, ends)
