"""What is kept of a raw spectrum: its forest, and a few numbers from its red side."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfinv._support import Bools, Floats, Ints
from mfinv.continuum._troughs import LEAST_TRANSMISSION, without_wings
from mfinv.continuum.survey._template import BAND_EDGES
from mfinv.sky import SPEED_OF_LIGHT

_LEAST_COVER = 0.6  # of a band, for its mean to count
# In Å in the source's frame: where a spectrum is smooth enough to show its noise.
_QUIET = (1270.0, 1500.0)
_LAG = 3  # pixels, beyond which a pipeline's resampling leaves the noise independent
_MEDIAN_CHI2 = 0.4549  # of one degree of freedom
_DETECTED = 3.0  # the least signal-to-noise ratio of a whole forest
_SURE = 10.0  # the signal-to-noise ratio at which two observations' levels can be compared


class Exposure(NamedTuple):
    """Pixels by rising wavelength in Å. A masked one has zero ``ivar`` and a finite flux."""

    wavelength: Floats
    flux: Floats
    ivar: Floats

    def part(self, keep: Bools | slice) -> Exposure:
        """Some of the pixels."""
        return Exposure(self.wavelength[keep], self.flux[keep], self.ivar[keep])

    @property
    def weight(self) -> float:
        """The sum of the inverse variances."""
        return float(self.ivar.sum())

    @property
    def snr(self) -> float:
        """The signal-to-noise ratio of all the pixels together."""
        return float(self.flux @ self.ivar) / math.sqrt(self.weight or math.inf)


@dataclass(frozen=True, eq=False, slots=True)
class Forest:
    """One source's forest, with no continuum yet.

    ``bands`` holds the mean flux in each band redward of Lyman-α. ``scatter`` is the variance seen
    there over the variance that the pipeline states, or NaN. ``fwhm`` is in km/s, or NaN.
    ``ends`` are the forest's, in Å in the source's frame.
    """

    pixels: Exposure
    bands: Exposure
    redshift: float
    ends: tuple[float, float]
    fwhm: float
    scatter: float

    @classmethod
    def cut(
        cls, spectrum: Exposure, redshift: float, ends: tuple[float, float], fwhm: float
    ) -> Forest:
        """From a whole spectrum."""
        start, end, low, high = np.searchsorted(
            spectrum.wavelength, np.array([*ends, *_QUIET]) * (1 + redshift)
        )
        # Copies, so that the rest of the spectrum can be freed.
        pixels = Exposure(*(array[start:end].copy() for array in spectrum))
        scatter = _scatter(spectrum.part(slice(low, high)))
        return cls(pixels, _bands(spectrum, redshift), redshift, ends, fwhm, scatter)

    @classmethod
    def combined(cls, repeats: Sequence[Forest]) -> Forest:
        """Several observations as one, on the pixels and at the brightness of the first.

        Quasars vary, so unless each is first brought to one level, the sum would jump wherever
        one of them is masked.
        """
        first, *others = repeats
        if not others:
            return first
        alike = [first, *(other._dimmed(_ratio(other, first)) for other in others)]
        weights = np.array([each.pixels.weight for each in alike])
        return cls(
            merged([each.pixels for each in alike]),
            merged([each.bands for each in alike]),
            first.redshift,
            first.ends,
            _average(np.array([each.fwhm for each in alike]), weights),
            _average(np.array([each.scatter for each in alike]), weights),
        )

    def behind(self, transmission: Callable[[Floats], Floats]) -> Forest:
        """As it would be without an absorber, which passes this share at each wavelength."""
        at, flux, ivar = self.pixels
        pixels = Exposure(at, *without_wings(flux, ivar, transmission(at)))
        within = np.linspace(BAND_EDGES[:-1], BAND_EDGES[1:], 50) * (1 + self.redshift)
        passed = transmission(within.T.ravel()).reshape(-1, len(within))
        # A band's pixels are no longer at hand, so one that a core touches is lost whole.
        mean = passed.mean(axis=1) * (passed.min(axis=1) > LEAST_TRANSMISSION)
        at, flux, ivar = self.bands
        bands = Exposure(at, *without_wings(flux, ivar, mean))
        return dataclasses.replace(self, pixels=pixels, bands=bands)

    @property
    def pixel_width(self) -> float:
        """In km/s."""
        steps = np.diff(np.log(self.pixels.wavelength))
        return SPEED_OF_LIGHT * float(np.partition(steps, len(steps) // 2)[len(steps) // 2])

    @property
    def noise_factor(self) -> float:
        """The true variance of its noise over the stated one, as far as the red side shows it."""
        return 1.0 if math.isnan(self.scatter) else max(self.scatter, 0.5)

    @property
    def is_detected(self) -> bool:
        """Whether there is enough light to fit a continuum to."""
        return self.pixels.snr > _DETECTED

    def _dimmed(self, factor: float) -> Forest:
        pixels, bands = (
            Exposure(at, flux / factor, ivar * factor**2)
            for at, flux, ivar in (self.pixels, self.bands)
        )
        return dataclasses.replace(self, pixels=pixels, bands=bands)


def merged(exposures: Sequence[Exposure]) -> Exposure:
    """The inverse-variance mean of arms or exposures. No pixel is split, so none is correlated."""
    return functools.reduce(_merged_pair, exposures, Exposure(*np.empty((3, 0))))


def sums_by(index: Ints, values: Floats, size: int) -> Floats:
    """The sum of the values at each index below ``size``."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def _merged_pair(first: Exposure, second: Exposure) -> Exposure:
    """Each pixel of the second joins the nearest of the first, or extends it."""
    at, n = first.wavelength, len(first.wavelength)
    if n < 2:
        return second if len(second.wavelength) > n else first
    edges = np.concatenate([[1.5 * at[0] - at[1] / 2], (at[1:] + at[:-1]) / 2, [0.0]])
    edges[-1] = 2 * at[-1] - edges[-2]
    low, high = np.searchsorted(second.wavelength, edges[[0, -1]])
    shared = second.part(slice(low, high))
    nearest = np.searchsorted(edges[1:-1], shared.wavelength)
    ivar = first.ivar + np.bincount(nearest, shared.ivar, n)
    total = first.flux * first.ivar + np.bincount(nearest, shared.flux * shared.ivar, n)
    middle = Exposure(at, total / np.where(ivar > 0, ivar, 1), ivar)
    parts = zip(second.part(slice(low)), middle, second.part(slice(high, None)), strict=True)
    return Exposure(*map(np.concatenate, parts))


def _bands(spectrum: Exposure, redshift: float) -> Exposure:
    """The mean flux in each band. It is unweighted, since the weights fall in emission lines."""
    edges = np.searchsorted(spectrum.wavelength, BAND_EDGES * (1 + redshift))
    at, flux, ivar = spectrum.part(slice(edges[0], edges[-1]))
    centres, n = (BAND_EDGES[1:] + BAND_EDGES[:-1]) / 2, len(BAND_EDGES) - 1
    if len(at) < 2:
        return Exposure(centres, np.zeros(n), np.zeros(n))
    band, good = np.repeat(np.arange(n), np.diff(edges)), ivar > ivar.mean() / 100
    band, flux, ivar = band[good], flux[good], ivar[good]
    count = np.bincount(band, minlength=n)
    step = (at[-1] - at[0]) / (len(at) - 1) / (1 + redshift)
    is_covered = count * step > _LEAST_COVER * np.diff(BAND_EDGES)
    variance = np.where(is_covered, np.bincount(band, 1 / ivar, n), np.inf)
    return Exposure(centres, np.bincount(band, flux, n) / np.maximum(count, 1), count**2 / variance)


def _scatter(red: Exposure) -> float:
    """The variance between nearby pixels over the stated variance. A median ignores lines."""
    _, flux, ivar = red.part(red.ivar > 0)
    if len(flux) < 100:
        return math.nan
    kernel = np.zeros(2 * _LAG + 1)
    kernel[::_LAG] = (1, -2, 1)  # blind to the continuum's slope
    chi2 = np.convolve(flux, kernel, "valid") ** 2 / np.convolve(1 / ivar, kernel**2, "valid")
    return float(np.partition(chi2, len(chi2) // 2)[len(chi2) // 2] / _MEDIAN_CHI2)


def _ratio(forest: Forest, reference: Forest) -> float:
    """How much brighter one observation is than another; 1 if they are too noisy to tell."""
    (at, flux, ivar), known = forest.pixels, reference.pixels
    if not (len(at) and len(known.wavelength)):
        return 1.0
    other, other_ivar = (np.interp(at, known.wavelength, a, 0, 0) for a in known[1:])
    both = (ivar > 0) & (other_ivar > 0)
    weights = 1 / (1 / ivar[both] + 1 / other_ivar[both])
    ours, theirs = weights @ flux[both], weights @ other[both]
    error = math.sqrt(weights.sum())
    differ = abs(ours - theirs) > _SURE / 2 * error
    is_measured = min(ours, theirs) > (_DETECTED if differ else _SURE) * error
    return float(ours / theirs) if is_measured else 1.0


def _average(values: Floats, weights: Floats) -> float:
    known = np.isfinite(values) & (weights > 0)
    return float(np.average(values[known], weights=weights[known])) if known.any() else math.nan
