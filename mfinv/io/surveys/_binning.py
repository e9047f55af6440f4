"""Combine fine pixels into wide ones that keep what a smooth map needs of them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import LENGTH, Floats, offsets_of, positive, require_memory
from mfinv.errors import InputError
from mfinv.io.formats import Log
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import SkyFrame

# The forest's 1D power in long waves, in h⁻¹ Mpc, at one redshift, and the power of 1 + redshift
# by which it grows. They are fitted to ForestPrior.line_power.
_POWER, _REDSHIFT, _EVOLUTION = 0.17, 2.4, 3.6
_LENGTH = 1.25  # h⁻¹ Mpc: of the exponential kernel that a forest resembles in a survey's spectra
_FOREST_RMS, _IMPOSSIBLE = 0.4, 5.0  # δ is dropped past this many times the forest's rms plus σ
_WHITENING_TERMS = 6
_LEAST_SIGMA, _CLOSEST = 1e-3, 1e-3  # keep exact and repeated pixels from dividing by zero
_LEAST_NOISE = 0.25  # a wide pixel's least variance, over that of a plain weighted mean


@dataclass(frozen=True)
class Bins:
    """Nodes at the multiples of ``width`` along the line of sight, which ``frame`` measures."""

    width: float
    frame: SkyFrame

    @classmethod
    def checked(cls, width: Any, cosmology: Any, frame: SkyFrame | None) -> "Bins":
        """From the arguments of ``read``. Distances do not depend on the frame's centre."""
        frame = frame or SkyFrame.around(None, None, _REDSHIFT, cosmology)
        return cls(positive(width, "bin_width", LENGTH), frame)

    def apply(self, pixels: Pixels, name: str, log: Log) -> Pixels:
        """The wide pixels of the file ``name``."""
        if pixels.quantity != "delta":
            raise InputError(f"{name}: only flux contrast can be binned, not {pixels.quantity}")
        # Once diluted, a spike could no longer be told from the forest.
        is_wild = np.abs(pixels.values) > _IMPOSSIBLE * (_FOREST_RMS + pixels.sigma)
        pixels = pixels.where(log.all_but(is_wild, "too wild to be binned"))
        if not len(pixels.depth):
            return pixels
        z = self.frame.z(pixels.depth) if pixels.on_sky else pixels.depth
        gaps = np.abs(np.diff(z, append=np.inf))
        gaps[np.cumsum(pixels.lengths) - 1] = np.inf
        some = gaps[::7]  # enough for a median
        known = some[np.isfinite(some)]
        usual = np.median(known) if len(known) else 0.0
        if usual > self.width / 2:
            raise InputError(
                f"{name}: its pixels are {usual:.2g} Mpc/h wide, so the option 'bin_width' must be "
                "at least twice that"
            )
        log.note(f"pixels were binned to {self.width:g} Mpc/h")
        return self._on_nodes(pixels, z / self.width, gaps)

    def _on_nodes(self, pixels: Pixels, places: Floats, gaps: Floats) -> Pixels:
        """Share each pixel between the two nearest nodes, in proportion to its nearness.

        ``places`` are the pixels' positions in units of the width, and ``gaps`` the distance from
        each to the next. A plain average forgets where in its bin a pixel lay, which changes a wave
        by the first power of ``k × width``. Sharing changes it only by the second.
        """
        below = np.floor(places).astype(np.int64)
        starts = offsets_of(pixels.lengths)[:-1]
        first = np.minimum.reduceat(below, starts)
        # Each sightline ends with an empty node, which keeps it apart from the next.
        lengths = np.maximum.reduceat(below, starts) - first + 3
        bounds = offsets_of(lengths)
        require_memory(100.0 * bounds[-1], "bins over such a range of z", "use wider ones")
        node, upper = below + pixels.each(bounds[:-1] - first), places - below
        depth = self.width * (np.arange(bounds[-1]) + np.repeat(first - bounds[:-1], lengths))
        power = np.full(len(depth), _POWER)
        if pixels.on_sky:
            depth = self.frame.redshift(depth)
            power *= ((1 + depth) / (1 + _REDSHIFT)) ** _EVOLUTION

        def shared(values: Floats) -> Floats:
            kept, passed_on = (
                np.bincount(node, values * s, len(depth)) for s in (1 - upper, upper)
            )
            return np.asarray(kept + np.roll(passed_on, 1))

        noise = np.square(np.maximum(pixels.sigma, _LEAST_SIGMA))
        deviation = np.sqrt(power / (2 * _LENGTH))[node]
        weight = _weights(gaps, noise, deviation)
        total = shared(weight)
        # Each wide pixel gets the noise that, with the forest's own signal, gives it this weight.
        # ``leak`` is the share of that signal that it has in common with each neighbour.
        leak = -np.expm1(-self.width / _LENGTH) * _LENGTH / self.width / 2
        signal = power / self.width * (total + leak * np.diff(total, 2, prepend=0, append=0))
        is_used = total > 1e-9 * weight.min()
        total[~is_used] = np.inf
        overlap: Any = np.bincount(node, weight * upper * (1 - upper), len(depth))[:-1]
        values = _whitened(shared(weight * pixels.values) / total, total, overlap)
        least = _LEAST_NOISE / np.where(is_used, shared(1 / noise), 1)
        sigma = np.sqrt(np.maximum((1 - signal) / total, least))
        wide = dataclasses.replace(pixels, lengths=lengths, depth=depth, values=values, sigma=sigma)
        return wide.where(is_used)


def _weights(gaps: Floats, noise: Floats, deviation: Floats) -> Floats:
    """``S⁻¹ 1`` of each sightline alone: how much each pixel says about long waves.

    For a long wave the forest's small structure acts as noise, so even an exact pixel has a finite
    weight. A pixel beside a mask or at an end has a little more. That structure is given an
    exponential kernel, whose inverse is tridiagonal.
    """
    from scipy.linalg import solveh_banded

    decay = np.exp(-np.maximum(gaps / _LENGTH, _CLOSEST))
    link, precision = decay / (1 - decay**2), deviation**2 / noise
    diagonal = 1 + decay * link + np.roll(decay * link, 1) + precision
    bands = np.stack([diagonal, -link])[: len(gaps)]  # a lone pixel has only a diagonal
    fitted = solveh_banded(bands, precision, lower=True, check_finite=False)
    return np.asarray(np.maximum(1 - fitted, 1e-12) / noise)


def _whitened(values: Floats, weight: Floats, overlap: Floats) -> Floats:
    """Undo the correlation of nodes that share pixels, by the series of ``(1 − K)^(−½)``.

    ``K`` takes differences between nodes, times their ``overlap`` and over their ``weight``.
    """
    term = values
    for n in range(1, _WHITENING_TERMS + 1):
        flow = overlap * np.diff(term)
        term = -(n - 0.5) / n * np.diff(flow, prepend=0.0, append=0.0) / weight
        values = values + term
    return values
