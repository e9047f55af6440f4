"""Check a raw spectrum before it may teach the fit: alone, and against its source's others.

A source is a quasar, a Lyman-break galaxy, or an interloper: a star, a nearby galaxy or anything at
another redshift. They differ in their broad colours, and in whether a forest roughens the spectrum.
"""

import math
from collections.abc import Sequence

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.continuum.survey._forest import Exposure, Forest
from mfinv.continuum.survey._pixels import sums_by
from mfinv.continuum.survey._template import forest_power, quasar_spectrum
from mfinv.parallel import Team
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT
from mfinv.survey import becker_mean_flux

_STEP = 350.0  # km/s: the bins in which roughness is measured, and repeats are compared
_NEARBY = np.ones(21)  # the bins that give the level of the flux
# The variance between two neighbouring bins is one of these multiples of the forest's usual one.
# The chances of each were fitted to real and mock quasars, and to SDSS's stars and nearby galaxies.
_MULTIPLES = np.array([0.01, 0.15, 1.0, 4.0])
_IN_A_FOREST = np.array([0.08, 0.44, 0.46, 0.02])
_ELSEWHERE = np.array([0.83, 0.13, 0.02, 0.02])
_ROUGH_INTERLOPERS = 0.2  # the share whose own lines pass for a forest
_SMOOTH_QUASARS = 0.05  # the share that show no forest

# The power of wavelength in a spectrum with no broad lines, its rms, and that of a band's ln flux.
_GALAXY, _INTERLOPER = (-1.2, 0.9, 0.08), (0.0, 2.5, 0.1)
_DEGREES = 8.0  # of Student's t, which allows for odd colours
_LEAST_SHARE = 0.01  # of each kind of source in a survey

SAME_REDSHIFT = 0.02  # of 1 + redshift
_VARIABILITY = 0.15  # the rms by which repeats may differ in a bin or a band, beyond their level
_NOISE_AMISS = 1.5  # the χ² for each bin that the stated noise of real repeats leaves room for
_DECISIVE = 3.0  # ln odds


def find_interlopers(forests: Sequence[Forest], is_doubted: Bools, team: Team) -> Bools:
    """Which sources are probably neither quasars nor galaxies at their redshifts.

    The share of each kind is learned from the survey, by expectation-maximisation. A redshift that
    ``is_doubted`` gets no benefit from that: its own spectrum must favour it.
    """
    logs = np.reshape([_log_likelihoods(forest) for forest in forests], (-1, 3))
    likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
    shares = np.ones(3)
    for _ in range(10):
        chances = likelihoods * shares
        chances /= chances.sum(axis=1, keepdims=True)
        counts = team.total(chances.sum(axis=0)) + 1
        shares = np.maximum(counts / counts.sum(), _LEAST_SHARE)
    return np.asarray((chances[:, 2] > 0.5) | (is_doubted & (logs.argmax(axis=1) == 2)))


def consistent(repeats: Sequence[Forest]) -> list[bool]:
    """Which of one source's observations agree with the most convincing of them."""
    if len(repeats) < 2:
        return [True] * len(repeats)
    odds = np.array([_log_odds(each) for each in repeats])
    best = repeats[int(odds.argmax())]
    is_interloper = (odds < -_DECISIVE) & (odds.max() > _DECISIVE)
    return [
        each is best or (_agree(each, best) and not (each.is_detected and is_other))
        for each, is_other in zip(repeats, is_interloper, strict=True)
    ]


def _log_odds(forest: Forest) -> float:
    if not forest.is_detected:
        return -math.inf
    quasar, galaxy, interloper = _log_likelihoods(forest)
    return max(quasar, galaxy) - interloper


def _log_likelihoods(forest: Forest) -> tuple[float, float, float]:
    """Of a quasar, a galaxy and an interloper, but for a constant."""
    at = forest.pixels.wavelength
    blue = _binned(forest.pixels, np.geomspace(at[0], at[-1], 4))  # three more bands
    depth = -np.log(becker_mean_flux(blue.wavelength / LYMAN_ALPHA - 1))
    blue = blue._replace(wavelength=blue.wavelength / (1 + forest.redshift))
    bands = Exposure(*map(np.append, blue, forest.bands))
    depth = np.append(depth, np.zeros(len(forest.bands.flux)))[bands.ivar > 0]
    rest, flux, ivar = bands.part(bands.ivar > 0)
    noise = forest.noise_factor / ivar
    flux = np.maximum(flux, np.sqrt(noise))
    variance = noise / flux**2 + (0.3 * depth) ** 2  # forests differ in their mean depth
    unabsorbed = np.log(flux) + depth

    shape, covariance = quasar_spectrum(rest)
    quasar = _log_student(unabsorbed - np.log(shape), covariance + np.diag(variance + 0.05**2))
    near_alpha = 0.5 * np.exp(-np.abs(rest - 1224) / 15)  # where a galaxy may emit or absorb
    galaxy = _log_power_law(rest, unabsorbed, variance + near_alpha**2, *_GALAXY)
    interloper = _log_power_law(rest, np.log(flux), variance, *_INTERLOPER)
    rough = _log_odds_of_forest(forest)
    return (
        quasar + np.logaddexp(rough, math.log(_SMOOTH_QUASARS)),
        galaxy + rough,
        interloper + np.logaddexp(rough + math.log(_ROUGH_INTERLOPERS), 0),
    )


def _log_power_law(
    rest: Floats, log_flux: Floats, variance: Floats, power: float, tilt: float, scatter: float
) -> float:
    """The ln likelihood of a power law, which may bend by 10% over 15% in wavelength."""
    x = np.log(rest / 1280)
    bends = 0.1**2 * np.exp(-(((x[:, None] - x) / 0.15) ** 2) / 2)
    covariance = tilt**2 * np.outer(x, x) + bends + np.diag(variance + scatter**2)
    return _log_student(log_flux - power * x, covariance)


def _log_student(residual: Floats, covariance: Floats) -> float:
    """The ln likelihood of residuals whose mean, the source's brightness, is free."""
    covariance, residual = covariance + 100, residual - residual.sum() / max(len(residual), 1)
    chi2 = residual @ np.linalg.solve(covariance, residual)
    misfit = (_DEGREES + len(residual)) * math.log1p(chi2 / _DEGREES)
    return -float(np.linalg.slogdet(covariance)[1] + misfit) / 2


def _log_odds_of_forest(forest: Forest) -> float:
    """From the steps in flux between neighbouring bins."""
    at, flux, ivar = _binned(forest.pixels, _edges(forest))
    both = (ivar[1:] > 0) & (ivar[:-1] > 0)
    if not both.any():
        return 0.0
    middle = slice(len(_NEARBY) // 2, len(_NEARBY) // 2 + len(both))
    sums, weights = (np.convolve(each, _NEARBY)[middle][both] for each in (flux * ivar, ivar))
    usual = (sums / weights) ** 2 * forest_power(at[1:][both]) / _STEP
    noise = forest.noise_factor * (1 / ivar[1:][both] + 1 / ivar[:-1][both])
    variance = noise[:, None] + 2 * np.outer(usual, _MULTIPLES)
    chi2 = np.diff(flux)[both, None] ** 2 / variance
    density = np.exp(-np.minimum(chi2, 100) / 2) / np.sqrt(variance)
    return float(np.log((density @ _IN_A_FOREST) / (density @ _ELSEWHERE)).sum())


def _agree(forest: Forest, reference: Forest) -> bool:
    """Whether two observations show one source: one redshift, one forest and one red side."""
    if abs(forest.redshift - reference.redshift) > SAME_REDSHIFT * (1 + reference.redshift):
        return False
    if min(len(each.pixels.flux) for each in (forest, reference)) < 2:
        return True
    edges, noise = _edges(reference), max(forest.noise_factor, reference.noise_factor)
    ours, theirs = _binned(forest.pixels, edges), _binned(reference.pixels, edges)
    return _match(ours, theirs, noise) and _match(forest.bands, reference.bands, noise)


def _match(first: Exposure, second: Exposure, noise_factor: float) -> bool:
    """Whether bins are alike, but for a factor that may slope, since calibrations differ."""
    both = (first.ivar > 0) & (second.ivar > 0)
    n_free = int(both.sum()) - 2
    if n_free < 2:
        return True
    first, second = sorted((first.part(both), second.part(both)), key=lambda each: each.snr)
    if first.snr < 3:  # with no light in it, it can only be as faint as the noise allows
        return first._replace(flux=second.flux).snr < 8
    scale = np.average(first.flux, weights=first.ivar) / np.average(second.flux, weights=first.ivar)
    model = scale * second.flux
    noise = noise_factor * (1 / first.ivar + scale**2 / second.ivar)
    weights = 1 / (noise + (_VARIABILITY * model.mean()) ** 2)
    x = np.log(first.wavelength)
    residual = first.flux - model
    residual -= np.polyval(np.polyfit(x - x.mean(), residual, 1, w=weights**0.5), x - x.mean())
    chi2 = np.minimum(weights * residual**2, 25).sum()
    return bool(chi2 < _NOISE_AMISS * n_free + 5 * math.sqrt(2 * n_free))


def _edges(forest: Forest) -> Floats:
    step = max(_STEP, forest.pixel_width) / SPEED_OF_LIGHT
    first, last = np.log(forest.pixels.wavelength[[0, -1]])
    return np.asarray(np.exp(np.arange(first, last, step)))


def _binned(pixels: Exposure, edges: Floats) -> Exposure:
    """The weighted means between some edges."""
    index = edges.searchsorted(pixels.wavelength, "right")
    sums = sums_by(index, pixels.flux * pixels.ivar, len(edges) + 1)[1:-1]
    ivar = sums_by(index, pixels.ivar, len(edges) + 1)[1:-1]
    return Exposure((edges[1:] + edges[:-1]) / 2, sums / np.where(ivar > 0, ivar, 1), ivar)
