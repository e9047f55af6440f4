"""How modes along the line of sight are correlated from one line to another."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import pinvh
from scipy.spatial.distance import cdist

from mfinv._support import Floats, require_memory
from mfinv.operators import Block, Sites
from mfinv.priors import _bessel
from mfinv.priors._bessel import GRID
from mfinv.priors._tabulated import K
from mfinv.priors._theory import Theory

_TOLERANCE = 1e-3  # on interpolating between knots, in the waves that hold most of the variance
_CANDIDATE_STEP = 0.07  # in ln k
_ROUNDOFF = 1e-13
_RIDGE = 1e-6  # keeps the strong prior's filter finite for sightlines that nearly coincide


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
        spectra = (theory.across_power(k, GRID)[: 2 * n_fields - 1] for k in self.knots)
        self.values = np.array([[_bessel.transform(row) for row in rows] for rows in spectra])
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
        places = _bessel.place_of(cdist(source.positions, target.positions))
        return self.at(places, knot, target.fields, source.fields, len(GRID))

    def at(
        self, places: Floats, knot: int, target: Sequence[int], source: Sequence[int], last: float
    ) -> Floats:
        """The correlations between these fields, from the places of the lines' separations."""
        pairs = {a + b for a in target for b in source}
        parts = {pair: _bessel.look_up(self.values[knot, pair], places, last) for pair in pairs}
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
        places = _bessel.place_of(cdist(source.positions[near], target.positions))
        closest = places.min(axis=1)
        for knot in knots:
            last = float(_bessel.place_of(self._reaches[knot]))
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
