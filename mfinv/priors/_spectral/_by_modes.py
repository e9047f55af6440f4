"""A theory's covariances and draws, mode by mode along the line of sight."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pylops import LinearOperator
from scipy.fft import next_fast_len
from scipy.linalg import pinvh
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, require_memory
from mfinv.lines import Lines
from mfinv.operators import is_regular
from mfinv.priors._spectral._hankel import GRID, bessel_sum, look_up, place_of
from mfinv.priors._spectral._modes import (
    FEWEST_NODES,
    Band,
    Block,
    Modes,
    Side,
    Sites,
    SpectralCovariance,
    Transform,
    bands_of,
)
from mfinv.priors._spectral._theory import Theory
from mfinv.priors._spectral._waves import cosines_and_sines, distances_run, pick_waves, random_poles
from mfinv.priors._tabulated import K
from mfinv.solvers import low_rank_root

_TOLERANCE = 1e-3  # on interpolating between knots, in the waves that hold most of the variance
_CANDIDATE_STEP = 0.07  # in ln k
_ROUNDOFF = 1e-13
_RIDGE = 1e-6  # keeps the strong prior's filter finite for sightlines that nearly coincide

_LINES_AT_ONCE = 256
_MOST_FACTORISED = 1200  # lines times fields
_N_WAVES = 128  # for each band of modes
_VALUES_AT_ONCE = 1 << 23


class Tables:
    """The correlations ``R_ab(r)`` at each knot, for the density alone or for both fields.

    Attributes
    ----------
    knots : ndarray
    values : ndarray, shape (n_knots, 1 or 3, n_distances)
        Fields ``a`` and ``b`` are at ``[:, a + b]``.
    """

    def __init__(self, theory: Theory, n_fields: int) -> None:
        self.theory, self.n_fields = theory, n_fields
        self.knots = _choose_knots(theory, n_fields)
        spectra = [theory.across_power(k, GRID)[: 2 * n_fields - 1] for k in self.knots]
        self.values = bessel_sum(np.array(spectra))
        # A knot's correlations matter as much as the strongest mode that has a share in it.
        power = theory.line_power(np.append(K[0], self.knots[:-1]))[:, :n_fields]
        strength = (power / np.maximum(power.max(axis=0), 1e-200)).max(axis=1)
        sizes = np.abs(self.values).max(axis=1) * strength[:, None]
        self._envelopes = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]

    def reaches(self, floor: float) -> Floats:
        """For each knot, the distance past which its correlations are below ``floor``."""
        above = (self._envelopes > max(floor, _ROUNDOFF)).sum(axis=1)
        return np.asarray(GRID[above.clip(3, len(GRID) - 1)])

    def variances(self, field: int) -> Floats:
        """Each knot's share of a field's variance."""
        per_log_k = self.theory.line_power(K)[:, field] * K / np.pi
        hats = [np.interp(np.log(K), np.log(self.knots), unit) for unit in np.eye(len(self.knots))]
        return np.asarray(np.trapezoid(hats * per_log_k, np.log(K)))

    def matrix(self, knot: int, target: Sites, source: Sites) -> Floats:
        """All the correlations at one knot, laid out as in a block."""
        places = place_of(cdist(source.positions, target.positions))
        return self.at(places, knot, target.fields, source.fields, len(GRID))

    def at(
        self, places: Floats, knot: int, target: Sequence[int], source: Sequence[int], last: float
    ) -> Floats:
        """The correlations between these fields, from the places of the lines' separations."""
        pairs = {a + b for a in target for b in source}
        parts = {pair: look_up(self.values[knot, pair], places, last) for pair in pairs}
        if len(parts) == 1:
            return parts[pairs.pop()]
        return np.block([[parts[a + b] for a in target] for b in source])


@functools.lru_cache(maxsize=8)
def tables_of(theory: Theory, n_fields: int) -> Tables:
    """The same, made once."""
    return Tables(theory, n_fields)


class FreeCoupling:
    """Linear theory, with correlations below ``floor`` dropped."""

    def __init__(self, tables: Tables, floor: float) -> None:
        self.knots = tables.knots
        self._tables, self._reaches = tables, tables.reaches(floor)

    def blocks(self, knots: Sequence[int], target: Sites, source: Sites) -> Iterator[Block]:
        centre = target.positions.mean(axis=0, keepdims=True)
        radius = cdist(centre, target.positions).max() + self._reaches[list(knots)].max()
        near = np.flatnonzero(cdist(centre, source.positions)[0] <= radius)
        places = place_of(cdist(source.positions[near], target.positions))
        closest = places.min(axis=1)
        for knot in knots:
            last = float(place_of(self._reaches[knot]))
            reached = np.flatnonzero(closest <= last)
            values = self._tables.at(places[reached], knot, target.fields, source.fields, last)
            yield Block(
                slice(None) if len(reached) == len(source.positions) else near[reached], values
            )


class TiedCoupling:
    """The strong prior: the velocity is the most likely one, given the density on ``sightlines``.

    At each knot it is the filter ``Ξ Δ⁻¹`` of equation (B10) applied to that density, so that its
    covariance with anything passes through the sightlines: C_vv becomes ``C_vδ C_δδ⁻¹ C_δv``.
    """

    def __init__(self, tables: Tables, sightlines: Floats) -> None:
        require_memory(
            48.0 * len(tables.knots) * len(sightlines) ** 2,
            f"the strong prior on {len(sightlines):,} sightlines",
            'use velocity="floating", or fit smaller bundles',
        )
        self.knots, self.sightlines = tables.knots, Sites(sightlines, (0,))
        self._tables = tables
        self._inverses: dict[int, Floats] = {}

    def weights(self, knot: int, target: Sites) -> Floats:
        """The weight of each sightline's density in the most likely fields at ``target``."""
        if knot not in self._inverses:
            density = self._tables.matrix(knot, self.sightlines, self.sightlines)
            self._inverses[knot] = pinvh(density + _RIDGE * np.eye(len(density)), _RIDGE / 2, 0)
        return self._inverses[knot] @ self._tables.matrix(knot, target, self.sightlines)

    def blocks(self, knots: Sequence[int], target: Sites, source: Sites) -> Iterator[Block]:
        for knot in knots:
            values = self._tables.matrix(knot, self.sightlines, source) @ self.weights(knot, target)
            if target.fields[0] == source.fields[0] == 0:  # the density itself stays free
                ends = (Sites(sites.positions, (0,)) for sites in (target, source))
                density = self._tables.matrix(knot, *ends)
                values[: len(source.positions), : len(target.positions)] = density
            yield Block(slice(None), values)


def _choose_knots(theory: Theory, n_fields: int) -> Floats:
    """As few wavenumbers as interpolate the spectra across the line of sight."""
    lowest = max(1e-5 / theory.along.length, K[0])
    highest = min(theory.highest, 16 * math.pi / theory.step)
    k = np.exp(np.arange(math.log(highest), math.log(lowest), -_CANDIDATE_STEP))[::-1]
    across = GRID[(lowest / 30 < GRID) & (3 * theory.highest > GRID)][::12]
    spectra = np.array([theory.across_power(each, across)[: 2 * n_fields - 1] for each in k])
    # An error in a wave harms a map in proportion to the wave's amplitude.
    variance = theory.line_power(k)[:, :n_fields] * k[:, None]
    peak = np.maximum(variance[k * theory.along.length > 0.01].max(axis=0), 1e-200)
    amplitude = np.sqrt(np.minimum(variance / peak, 1))[:, [0, -1, -1][: spectra.shape[1]]]

    def interpolates(first: int, last: int) -> bool:
        share = np.linspace(0, 1, last - first + 1)[:, None, None]
        line = spectra[first] + share * (spectra[last] - spectra[first])
        error = np.abs(line - spectra[first : last + 1]).sum(axis=2) / 2
        return bool((error * amplitude[first : last + 1]).max() <= _TOLERANCE)

    chosen = [0]
    for candidate in range(2, len(k)):
        if not interpolates(chosen[-1], candidate):
            chosen.append(candidate - 1)
    return np.asarray(k[[*chosen, len(k) - 1]])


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
        for parts in _draw_modes(tables, modes, every, tied, n_draws, rng):
            batch = slice(done, done + parts.shape[3])
            done = batch.stop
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


def _draw_modes(
    tables: Tables,
    modes: Modes,
    lines: Lines,
    tied: TiedCoupling | None,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """Batches of draws ``(n_modes, 2, n_fields, n, n_lines)``, each mode of unit variance.

    On a few lines, each knot's correlations are factorised. On many, each band of modes is a sum
    of plane waves across the line of sight, chosen afresh for each draw: the covariance is still
    exact, the distribution Gaussian by the central limit theorem, and the cost linear.
    With ``tied``, the lines must begin with its sightlines.
    """
    n_lines, n_drawn = len(lines.xy), 1 if tied else tables.n_fields
    bands = bands_of(tables.knots, modes)
    sites = Sites(lines.positions, tuple(range(n_drawn)))
    factorise = n_lines * n_drawn <= _MOST_FACTORISED
    roots = {
        band.knot: low_rank_root(tables.matrix(band.knot, sites, sites), 1e-10).T
        for band in bands
        if factorise
    }
    batch = max(1, _VALUES_AT_ONCE // (modes.size * n_lines * 2)) if factorise else 1
    for start in range(0, n_draws, batch):
        n = min(batch, n_draws - start)
        parts = np.zeros((len(modes.k), 2, tables.n_fields, n, n_lines))
        for band in bands:
            root = (
                roots[band.knot] if factorise else _plane_waves(tables, band, lines, n_drawn, rng)
            )
            noise = rng.standard_normal((len(band.shares), 2 * n, len(root)), dtype=root.dtype)
            noise *= np.sqrt(band.shares)[:, None, None]
            values = noise.reshape(-1, len(root)) @ root
            if tied:
                weights = tied.weights(band.knot, Sites(lines.positions, (1,)))
                values = np.hstack([values, values[:, : len(weights)] @ weights])
            parts[band.modes] += values.reshape(-1, 2, n, tables.n_fields, n_lines).swapaxes(2, 3)
        yield parts


def _plane_waves(
    tables: Tables, band: Band, lines: Lines, n_fields: int, rng: np.random.Generator
) -> Floats:
    spectra = tables.theory.across_power(tables.knots[band.knot], GRID)
    # Favouring weak waves steadies the small scales, which are all that data leave uncertain.
    chance = np.sqrt(spectra[: 2 * n_fields : 2]).sum(axis=0) + 1e-100
    chance /= chance.sum()
    picked, k = pick_waves(GRID, chance, _N_WAVES, rng)
    density, cross, velocity = spectra[:, picked] / (chance[picked] * _N_WAVES)
    poles = random_poles(lines, _N_WAVES, rng)
    distances = distances_run(poles, lines.positions[:1], lines, slice(None))
    waves = np.ascontiguousarray(cosines_and_sines(distances, k).transpose(1, 2, 0))
    amplitudes = np.sqrt(density)[None, None]
    if n_fields == 2:
        following = cross / np.sqrt(np.maximum(density, 1e-200))
        own = np.sqrt(np.maximum(velocity - following**2, 0))
        amplitudes = np.array([[np.sqrt(density), following], [0 * own, own]])
    root = np.einsum("sfw,pwl->spwfl", amplitudes.astype(np.float32), waves)
    return np.asarray(root.reshape(-1, n_fields * len(lines.xy)))
