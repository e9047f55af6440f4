"""Check the noise that a pipeline states against the scatter of its spectra."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.parallel import Team

_BAND = 0.05  # in ln wavelength, over which one factor is measured
_LAG = 2  # pixels
_FOREST = 0.05  # about what the forest adds to the variance between pixels, give or take as much
# The rms error of the factor in the forest, before the forest's own pixels are looked at:
_BLUE_AND_RED = 0.06  # about the factor of the red side,
_ONE_RED_SIDE = 0.15  # which one spectrum measures this well;
_UNCHECKED = 0.3  # and about 1, where there is no red side.
# The factor is held to this range. Less scatter is a sign that the spectra were smoothed, which
# leaves the noise on large scales as it was.
_VARIANCE_FACTORS = (0.5, 16.0)


@dataclass(frozen=True, eq=False)
class NoiseCheck:
    """The factor by which the stated variance must be multiplied, against wavelength in Å.

    ``stated`` and ``seen`` are the pipeline's variance of δ and the variance between nearby pixels,
    which includes some forest, for each stretch of each spectrum. ``on_red_side`` is the factor
    found redward of Lyman-α, or NaN.
    """

    wavelength: Floats
    factor: Floats
    error: Floats
    on_red_side: float
    stated: Floats
    seen: Floats

    @classmethod
    def of(
        cls,
        line: Ints,
        wavelength: Floats,
        delta: Floats,
        variance: Floats,
        scatters: Floats,
        team: Team,
    ) -> "NoiseCheck":
        """From each pixel's sightline, δ and stated variance, and each red side's scatter."""
        own = _stretches(line, wavelength, delta, variance)
        stretches = np.concatenate(team.gather(own), axis=1)
        band, stated, seen, _ = stretches
        scatters = np.concatenate(team.gather(scatters[np.isfinite(scatters)]))
        red, prior = np.nan, (1.0, _UNCHECKED**2)
        if len(scatters):
            red = float(np.median(scatters))
            expected = float(np.clip(red, *_VARIANCE_FACTORS))
            prior = (expected, expected**2 * (_BLUE_AND_RED**2 + _ONE_RED_SIDE**2 / len(scatters)))
        bands = np.unique(band)
        factor, error = np.transpose(
            [_factor(stretches[1:, band == each], prior) for each in bands]
        )
        centres = np.exp((bands + 0.5) * _BAND)
        return cls(centres, factor.clip(*_VARIANCE_FACTORS), error, red, stated, seen)

    def at(self, wavelength: Floats) -> Floats:
        """The factor at any wavelengths."""
        return np.interp(wavelength, self.wavelength, self.factor)


def _stretches(line: Ints, wavelength: Floats, delta: Floats, variance: Floats) -> Floats:
    """A stretch is one sightline's pixels in one band of wavelength.

    Each gets a column of four numbers: its band, the stated variance, the variance seen between
    nearby pixels, and a weight.
    """
    band = (np.log(wavelength[_LAG:]) / _BAND).astype(np.intp)
    stated = (variance[_LAG:] + variance[:-_LAG]) / 2
    weights = (line[_LAG:] == line[:-_LAG]) / (stated + _FOREST) ** 2
    # A cosmic ray is not noise.
    seen = np.minimum((delta[_LAG:] - delta[:-_LAG]) ** 2 / 2, 100 * (stated + _FOREST))
    starts = np.flatnonzero(np.diff(band, prepend=0) | np.diff(line[_LAG:], prepend=-1))
    sums = np.array([np.add.reduceat(weights * a, starts) for a in (stated, seen, 1)])
    used = sums[2] > 0
    return np.vstack([band[starts][used], sums[:2, used] / sums[2, used], sums[2, used]])


def _factor(stretches: Floats, prior: tuple[float, float]) -> tuple[float, float]:
    """The factor η in ``seen = η stated + forest``, and its error.

    It is the weighted mean of three estimates: from the slope of that line, from its height, and
    the ``prior``, which is a value and its variance.
    """
    stated, seen, weights = stretches
    scale = (prior[0] * stated + _FOREST) / (stated + _FOREST)
    weights = 1 / (3 * scale**2 / weights + (_FOREST / 3) ** 2)
    x, y = np.average(stated, weights=weights), np.average(seen, weights=weights)
    spread = weights @ (stated - x) ** 2 + 1e-30
    slope = weights @ ((stated - x) * (seen - y)) / spread
    # The forest's term differs a little between noisy and clean spectra, which tilts the line.
    slope_variance = (1 + (_FOREST / 5) ** 2 * weights.sum()) / spread
    height = ((y - _FOREST) / x, (1 / weights.sum() + _FOREST**2) / x**2)
    values, variances = np.transpose([height, (slope, slope_variance), prior])
    return float(np.average(values, weights=1 / variances)), float((1 / variances).sum() ** -0.5)
