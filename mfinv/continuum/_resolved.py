"""The continuum of one spectrum that resolves its forest.

It is the smooth curve under which the flux is distributed most like a forest's. Where the forest
is thin that is the curve through the clear pixels. Where it is thick the curve passes above them,
by as much as the usual mean flux at that redshift implies.
"""

import dataclasses
import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, finite_floats, positive
from mfinv.continuum._binned import ForestFlux, VelocityBins, usable_pixels
from mfinv.continuum._troughs import find_troughs, transmission_of, without_wings
from mfinv.errors import InputError, MfinvWarning
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT

_STEP = 30.0  # km/s: about the width of a line
_INDEPENDENT = 80.0  # km/s between bins that count as separate evidence
_FEWEST_BINS = 10
_N_STATES = 14
# The rms of ln τ where the mean flux is 0 and where it is 1. Thick forests are young, so smoother.
_SPREADS = (0.9, 1.7)
_BLUR = 100.0  # km/s: pixels so wide lower that rms by √2
_BEYOND_THE_FOREST = 0.985  # the mean flux that metal lines leave
_THICK_FOREST = 4.0  # redshift

# In the forest, ln C leaves its tangent by about this much in this many km/s.
_BEND, _BEND_LENGTH = 0.03, 2000.0
# Emission lines bend it more: their rest wavelength in Å, their reach in km/s, and how much more.
_EMISSION = ((1030.0, 2000.0, 1.5), (LYMAN_ALPHA, 1800.0, 10.0))
_RED_BEND = 4.0  # how much more it bends redward of Lyman-α
_STIFF = 0.2  # how much less it may bend in the forest, while troughs are sought

# The end of the forest is found from the roughness: how far a bin lies from its two neighbours.
_ROUGH_STEP = 150.0  # km/s
_LINE_VARIANCE, _CLEAR_VARIANCE = 0.05, 0.001  # of the roughness near a line and away from one
_LINE_SHARES = (0.4, 0.1)  # of the bins that are near a line, in the forest and beyond it
_PEAK_ODDS = 20.0  # the ln odds that a peak adds, for each e-fold above its surroundings
_PEAK_WINDOW = 30_000.0  # km/s: those surroundings
_SURE_END = 10.0  # the least ln odds against a forest that fills the whole spectrum

# Errors that are added to the flux in turn, so that the curve settles from coarse to fine.
_SLACKS = (0.1, 0.04, 0.015, 0.007)
_MOST_STEPS, _LONGEST_STEP, _TOLERANCE = 15, 0.2, 1e-3


def fit_continuum(
    wavelength: ArrayLike, flux: ArrayLike, sigma: ArrayLike, quasar_redshift: float | None = None
) -> Floats:
    """The continuum of a quasar's resolved spectrum, at each of its wavelengths.

    Damped lines are found on the way, and the continuum passes over their wings.

    Parameters
    ----------
    wavelength : array_like
        Observed, in Å. Give the whole spectrum, since a curve is least sure at its ends.
    flux, sigma : array_like
        In any unit. A pixel is left out if either is not finite, or if σ ≤ 0.
    quasar_redshift : float, optional
        It places the emission lines. By default it is taken from where the forest ends.

    Returns
    -------
    ndarray
        The continuum, in the unit of ``flux``.
    """
    at, values, errors = usable_pixels(wavelength, flux, sigma)
    if len(at) < _FEWEST_BINS or SPEED_OF_LIGHT * np.ptp(np.log(at)) < _FEWEST_BINS * _STEP:
        raise InputError(
            f"a continuum needs {_FEWEST_BINS} usable pixels over {_FEWEST_BINS * _STEP:g} km/s"
        )
    unit = float(np.median(np.abs(values) + errors))
    bins = VelocityBins.of(at, values / unit, errors / unit, _STEP)
    if not (bins.flux / bins.variance).sum() > 5 * math.sqrt((1 / bins.variance).sum()):
        raise InputError("the spectrum has too little flux above its noise to fit a continuum")

    curve = _upper_envelope(bins)
    if quasar_redshift is None:
        emission = _end_of_forest(VelocityBins.of(at, values / unit, errors / unit, _ROUGH_STEP))
    else:
        emission = LYMAN_ALPHA * (1 + positive(quasar_redshift, "quasar_redshift"))
    mean = np.where(bins.wavelength < emission, _usual_flux(bins.wavelength), _BEYOND_THE_FOREST)
    if min(emission, bins.wavelength[-1]) > LYMAN_ALPHA * (1 + _THICK_FOREST):
        message = (
            f"above redshift {_THICK_FOREST:g} the forest leaves few clear pixels, so a fitted "
            "continuum errs there by 10% or more"
        )
        warnings.warn(message, MfinvWarning, stacklevel=2)
    bend = _bend(bins.wavelength * LYMAN_ALPHA / emission)
    # A curve that is too stiff to sink into a damped line's wings shows that line best.
    little_bend = np.where(bend < _RED_BEND, _STIFF * bend**2, bend)
    stiff = _maximise(bins, curve, mean, little_bend, _SLACKS[:-1])
    curve = _maximise(_without_troughs(bins, stiff), curve, mean, bend, _SLACKS)
    everywhere = finite_floats(wavelength, "wavelength", "Angstrom")
    return np.asarray(unit * np.exp(np.interp(everywhere, bins.wavelength, curve)))


def _without_troughs(bins: VelocityBins, curve: Floats) -> VelocityBins:
    level = np.exp(curve)
    troughs = find_troughs(bins.wavelength, bins.flux / level, np.sqrt(bins.variance) / level)
    flux, ivar = without_wings(
        bins.flux, 1 / bins.variance, transmission_of(troughs, bins.wavelength)
    )
    with np.errstate(divide="ignore"):
        return dataclasses.replace(bins, flux=flux, variance=1 / ivar)


def _usual_flux(wavelength: Floats) -> Floats:
    """The forest's mean flux (Faucher-Giguère et al. 2008), as a law that stays below 1."""
    depth = 0.0018 * (wavelength / LYMAN_ALPHA) ** 3.92
    return np.asarray(np.exp(-depth).clip(0.02, _BEYOND_THE_FOREST))


def _bend(rest: Floats) -> Floats:
    """How much more freely than in the forest the continuum bends at these rest wavelengths."""
    bend = np.where(rest > LYMAN_ALPHA, _RED_BEND, 1.0)
    for line, reach, more in _EMISSION:
        bend += more * np.exp(-((SPEED_OF_LIGHT * np.log(rest / line) / reach) ** 2) / 2)
    return bend


def _upper_envelope(bins: VelocityBins) -> Floats:
    """A first guess at ln C, from the brightest tenth of the bins around each."""
    from scipy.ndimage import gaussian_filter1d, percentile_filter

    filled = np.flatnonzero(np.isfinite(bins.variance))
    window = math.ceil(_BEND_LENGTH / max(bins.step, bins.pixel))
    top = percentile_filter(np.maximum(bins.flux, bins.variance**0.5)[filled], 90, window)
    envelope = np.interp(np.arange(len(bins.flux)), filled, np.log(top))
    return np.asarray(gaussian_filter1d(envelope, _BEND_LENGTH / bins.step / 4, mode="nearest"))


def _end_of_forest(bins: VelocityBins) -> float:
    """The wavelength at which the spectrum turns smooth, or one past its end if it never does.

    A peak there, as of Lyman-α emission, counts in its favour.
    """
    from scipy.ndimage import median_filter

    level = np.exp(_upper_envelope(bins))
    distance = np.convolve(bins.flux / level, [-0.5, 1, -0.5], "same")
    noise = np.convolve(bins.variance / level**2, [0.25, 1, 0.25], "same") + _CLEAR_VARIANCE
    noise[[0, -1]] = np.inf
    widening = 1 + _LINE_VARIANCE / noise
    line_odds = np.exp((distance**2 / noise * (1 - 1 / widening) / 2).clip(max=30)) / widening**0.5
    inside, beyond = (np.log(1 - share + share * line_odds) for share in _LINE_SHARES)
    peak = level / median_filter(level, round(_PEAK_WINDOW / bins.step), mode="nearest")
    gain = np.cumsum(inside - beyond) + _PEAK_ODDS * np.log(peak.clip(1))
    if gain.max() - gain[-1] < _SURE_END:
        return float(bins.wavelength[-1]) * 1.02
    return float(bins.wavelength[gain.argmax()])


def _maximise(
    bins: VelocityBins, curve: Floats, mean: Floats, bend: Floats, slacks: tuple[float, ...]
) -> Floats:
    """Climb from ``curve`` to the most probable ln C, by Newton's method.

    Notes
    -----
    It maximises ``share Σ ln L(flux / C) − ½ Σ stiffness (second difference of ln C)²``. L is the
    likelihood of a bin of forest with this ``mean`` flux, summed over the forest's states.
    Neighbouring bins are alike, so each counts for only a ``share`` of an independent one.
    """
    from scipy.linalg import solveh_banded

    filled = np.isfinite(bins.variance)
    typical = np.median(mean[: mean.argmin() + 1])  # the forest ends where it is thickest
    spread = float(np.interp(typical, (0, 1), _SPREADS))
    forest = ForestFlux(_N_STATES, spread / math.sqrt(1 + bins.pixel / _BLUR))
    levels = forest.levels(mean[filled])
    scatters = (np.gradient(levels, axis=1) / 2) ** 2
    share = min(max(bins.step, bins.pixel) / _INDEPENDENT, 1)
    stiffness = (_BEND_LENGTH / bins.step) ** 3 / (3 * (_BEND * bend[1:-1]) ** 2)
    # The three lower bands of Dᵀ diag(stiffness) D, where D takes second differences.
    bands = np.array([np.convolve(stiffness, row) for row in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])])
    for slack in slacks:
        for _ in range(_MOST_STEPS):
            level = np.exp(curve[filled])
            slope, curvature = _derivatives(
                bins.flux[filled] / level,
                bins.variance[filled] / level**2,
                levels,
                scatters + slack**2,
                forest.chances,
            )
            matrix, gradient = bands.copy(), -np.convolve(stiffness * np.diff(curve, 2), [1, -2, 1])
            matrix[0, filled] += share * curvature
            matrix[0] += 1e-2  # keeps the matrix invertible where there are no data
            gradient[filled] += share * slope
            step = solveh_banded(matrix, gradient, lower=True)
            curve = curve + _LONGEST_STEP * np.tanh(step / _LONGEST_STEP)
            if np.quantile(np.abs(step), 0.95) < _TOLERANCE:
                break
    return curve


def _derivatives(
    flux: Floats, noise: Floats, levels: Floats, scatters: Floats, chances: Floats
) -> tuple[Floats, Floats]:
    """The slope of each bin's ln likelihood against ln C, and its curvature, held above zero.

    In each state of the forest, the flux is Gaussian about that state's level.
    """
    variance = noise[:, None] + scatters
    # A cosmic ray pulls no harder than a bin a few σ above the continuum does.
    excess = np.minimum(flux, 1 + 4 * np.sqrt(variance[:, 0]))[:, None] - levels
    squares = excess**2 / variance
    odds = chances / np.sqrt(variance) * np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
    odds /= odds.sum(axis=1, keepdims=True)
    slopes = (excess * levels + scatters * (squares - 1)) / variance
    slope = np.einsum("ik,ik->i", odds, slopes)
    if_state_known = np.einsum("ik,ik->i", odds, levels**2 / variance)
    spread_of_slopes = np.einsum("ik,ik->i", odds, slopes**2) - slope**2
    return slope, np.maximum(if_state_known - spread_of_slopes, 0.1 * if_state_known)
