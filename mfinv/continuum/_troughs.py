"""Find damped lines and other wide black troughs.

A trough is accepted if it explains the flux far better than the forest alone does. The forest is
modelled as a Markov chain with the mean flux of the trough's surroundings. A thick forest thus
makes long black stretches by itself, and they are not taken for troughs.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats
from mfinv.continuum._bins import Bins, usable_pixels
from mfinv.continuum._damped import DAMPED, SHARP, Trough
from mfinv.continuum._forest_flux import ForestFlux
from mfinv.sky import SPEED_OF_LIGHT

_STEP = 140.0  # km/s: in such bins, resolved spectra and those of surveys look alike
_FOREST = ForestFlux(8, spread=1.4)
_TRANSITIONS = _FOREST.transitions(correlation=0.62)
_MEAN_FLUX = (0.02, 0.9)  # the range that the forest's is held to
_SURROUNDINGS = 10_000 / _STEP  # on each side, from which that mean is taken
_CONTINUUM_ERROR = 0.06
_ZERO_ERROR = 0.02  # of the flux in a black trough, from the subtraction of the sky

_HALF_WIDTHS = np.geomspace(300, 4800, 12) / _STEP
_WORTH_A_FIT = 4.0  # the gain in ln likelihood at the first look
# Blends of ordinary saturated lines reach this width in km/s, and so many pixels more.
_NARROWEST, _BLUR = 600.0, 4
_LEAST_LOG_ODDS = 7.0
_CLEAN_VARIANCE = 0.02  # of a bin whose noise hides half of the forest's detail


class _Shape(NamedTuple):
    power: int
    widths: tuple[float, float]  # the least and the most, in km/s
    start: float  # its half-width over that of the damped line with the same black core
    rarity: float  # how much higher its ln odds must be, because it is rare
    # In clean data on a thick forest, the chain's own errors can pass for wings. So the ln odds
    # must be higher still, by up to this much times the mean absorption.
    doubt: float


_SHAPES = (
    _Shape(DAMPED, (_NARROWEST, 10_000.0), start=1.0, rarity=0.0, doubt=26.0),  # to log N = 22
    _Shape(SHARP, (1000.0, math.inf), start=0.7, rarity=2.0, doubt=5.0),
)


def find_troughs(wavelength: ArrayLike, flux: ArrayLike, sigma: ArrayLike) -> tuple[Trough, ...]:
    """The damped lines and other wide black troughs of one spectrum, from blue to red.

    Parameters
    ----------
    wavelength : array_like
        In Å, at any spacing, and with any gaps.
    flux, sigma : array_like
        Divided by the continuum. A pixel is left out if either is not finite, or if σ ≤ 0.
    """
    pixels = usable_pixels(wavelength, flux, sigma)
    if not len(pixels[0]):
        return ()
    from mfinv.continuum._trough_odds import darkest_cores  # loads Numba

    bins = Bins.of(*pixels, _STEP)
    values, variance = bins.flux.copy(), bins.variance + _ZERO_ERROR**2
    index, tried = np.arange(len(values)), np.zeros(len(values), dtype=bool)
    gains, half_widths = darkest_cores(values, variance, _HALF_WIDTHS)
    found, first = [], float(bins.wavelength[0])
    while (untried := np.where(tried, 0, gains)).max() > _WORTH_A_FIT:
        best = untried.argmax()
        tried |= np.abs(index - best) <= half_widths[best]
        trough = _trough_near(first, values, variance, float(best), half_widths[best])
        if trough and trough.width > _NARROWEST + _BLUR * bins.pixel:
            found.append(trough)
            # Divide it out, so that its wings do not hide or mimic another.
            passed = trough.transmission(bins.wavelength).clip(0.1)
            values, variance = values / passed, np.where(passed > 0.1, variance / passed**2, np.inf)
            gains, half_widths = darkest_cores(values, variance, _HALF_WIDTHS)
    return tuple(sorted(found, key=lambda trough: trough.wavelength))


def transmission_of(troughs: Iterable[Trough], wavelength: Floats) -> Floats:
    """The fraction of light that passes all the troughs."""
    return math.prod((t.transmission(wavelength) for t in troughs), start=np.ones(len(wavelength)))


def _trough_near(
    first: float, flux: Floats, variance: Floats, centre: float, half_width: float
) -> Trough | None:
    """The shape that fits a dark place better, if it beats the forest. Bin 0 is at ``first`` Å."""
    from mfinv.continuum._trough_odds import best_trough, log_likelihood, mean_flux

    def around(reach: float) -> tuple[Floats, Floats, float]:
        near = slice(max(int(centre - reach), 0), int(centre + reach) + 1)
        return flux[near], variance[near], centre - near.start

    # The forest under a trough is brighter than one that must explain the same flux alone.
    surroundings = around(4 * half_width + _SURROUNDINGS)
    mean = mean_flux(*surroundings, half_width)
    under, alone = _forest(mean), _forest(mean_flux(*surroundings, 0.0))
    values, noise, start = around(8 * half_width + 5)
    without = max(log_likelihood(values, noise, each, 0.0, 0.0, DAMPED) for each in (under, alone))
    clean = np.mean(_CLEAN_VARIANCE / (_CLEAN_VARIANCE + noise[np.isfinite(noise)]))
    best, found = -math.inf, None
    for shape in _SHAPES:
        bar = without + _LEAST_LOG_ODDS + shape.rarity + shape.doubt * clean * max(1 - mean, 0)
        guess = shape.start * half_width
        likelihood, at, size = best_trough(values, noise, under, start, guess, shape.power, bar)
        width, (narrowest, widest) = 2 * size * _STEP, shape.widths
        if likelihood > max(bar, best + shape.rarity) and narrowest < width < widest:
            wavelength = first * math.exp((centre + at - start) * _STEP / SPEED_OF_LIGHT)
            best, found = likelihood, Trough(wavelength, width, shape.power == DAMPED)
    return found


def _forest(mean_flux: float) -> tuple[Floats, Floats, Floats, Floats]:
    levels = _FOREST.levels(min(max(mean_flux, _MEAN_FLUX[0]), _MEAN_FLUX[1]))
    scatters = (np.gradient(levels) / 2) ** 2 + (_CONTINUUM_ERROR * levels) ** 2
    return levels, scatters, _FOREST.chances, _TRANSITIONS
