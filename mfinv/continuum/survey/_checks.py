"""Check a raw spectrum before it may teach the fit: alone, and against its source's others.

A source is a quasar, a Lyman-break galaxy, or an interloper: a star, a nearby galaxy or anything at
another redshift. They differ in their broad colours, and in whether a forest roughens the spectrum.
"""

import math
from collections.abc import Sequence

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.continuum.survey._forest import Exposure, Forest, sums_by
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
_BATCH = 1000  # sources whose colours are compared at once
_PRIOR_COUNTS = np.array([1.0, 1.0, 0.1])  # of each kind, so that a short catalogue is trusted
_LEAST_SHARE = 0.01  # of each kind of source in a survey

SAME_REDSHIFT = 0.02  # of 1 + redshift
_VARIABILITY = 0.15  # the rms by which repeats may differ in a bin or a band, beyond their level
_NOISE_AMISS = 1.5  # the χ² for each bin that the stated noise of real repeats leaves room for
_DECISIVE = 3.0  # ln odds


def find_interlopers(
    forests: Sequence[Forest], is_doubted: Bools, team: Team
) -> tuple[Bools, bool]:
    """Which sources are probably interlopers, and whether the survey shows forests to judge by.

    In a survey of galaxies that all lack roughness, as when the spectra were smoothed, colours
    decide alone. If no source is convincing, none is rejected. But a redshift that ``is_doubted``
    must be favoured by its own spectrum, whatever the rest of the survey is like.
    """
    batches = (forests[start : start + _BATCH] for start in range(0, len(forests), _BATCH))
    logs = np.vstack([np.empty((0, 4)), *map(_log_likelihoods, batches)])
    chances, evidence = _mixture(logs[:, :3], team)
    if_smooth, smooth_evidence = _mixture(logs[:, [0, 3, 2]], team)
    n_quasars, n_galaxies, _ = team.total(if_smooth.sum(axis=0))
    is_smooth = smooth_evidence > evidence + _DECISIVE and n_quasars < n_galaxies / 10
    is_interloper = (if_smooth if is_smooth else chances)[:, 2] > 0.5
    is_disproved = is_doubted & (logs[:, :3].argmax(axis=1) == 2)
    if not team.sum((~is_interloper).sum()):
        return is_disproved, False
    return is_interloper | is_disproved, not is_smooth


def _mixture(logs: Floats, team: Team) -> tuple[Floats, float]:
    """Each source's chance of being of each kind, and the ln likelihood of the whole survey.

    The share of each kind is learned from the other sources, by expectation-maximisation.
    """
    largest = logs.max(axis=1, keepdims=True)
    likelihoods, shares = np.exp(logs - largest), _PRIOR_COUNTS
    for _ in range(10):
        totals = (likelihoods * shares).sum(axis=1, keepdims=True)
        chances = likelihoods * shares / totals
        counts = team.total(chances.sum(axis=0)) - chances + _PRIOR_COUNTS
        shares = np.maximum(counts / counts.sum(axis=1, keepdims=True), _LEAST_SHARE)
    return chances, team.sum((np.log(totals) + largest).sum())


def consistent(repeats: Sequence[Forest]) -> list[bool]:
    """Which of one source's observations agree with the most convincing of them."""
    if len(repeats) < 2:
        return [True] * len(repeats)
    logs = _log_likelihoods(repeats)
    is_detected = np.array([each.is_detected for each in repeats])
    odds = np.where(is_detected, logs[:, :2].max(axis=1) - logs[:, 2], -np.inf)
    best = repeats[int(odds.argmax())]
    is_interloper = is_detected & (odds < -_DECISIVE) & (odds.max() > _DECISIVE)
    return [
        each is best or (_agree(each, best) and not is_other)
        for each, is_other in zip(repeats, is_interloper, strict=True)
    ]


def _log_likelihoods(forests: Sequence[Forest]) -> Floats:
    """For each source, those of a quasar, a galaxy, an interloper, and a galaxy with no forest."""
    edges = np.linspace(*forests[0].ends, 4)  # of three more bands, across the forest
    rest = np.append((edges[1:] + edges[:-1]) / 2, forests[0].bands.wavelength)
    blue = [_binned(each.pixels, edges * (1 + each.redshift)) for each in forests]
    at, flux, ivar = np.concatenate([blue, [each.bands for each in forests]], axis=2).swapaxes(0, 1)
    depth = np.zeros(flux.shape)
    depth[:, :3] = -np.log(becker_mean_flux(at[:, :3] / LYMAN_ALPHA - 1).clip(1e-3))
    factors = np.array([[each.noise_factor] for each in forests])
    sigma = np.sqrt(factors / np.where(ivar > 0, ivar, 1))
    flux = np.maximum(flux, sigma)
    # Forests differ in their mean depth.
    variance = np.where(ivar > 0, (sigma / flux) ** 2 + (0.3 * depth) ** 2, np.inf)
    unabsorbed = np.log(flux) + depth

    shape, covariance = quasar_spectrum(rest)
    quasar = _log_student(unabsorbed - np.log(shape), variance + 0.05**2, covariance)
    near_alpha = 0.5 * np.exp(-np.abs(rest - 1224) / 15)  # where a galaxy may emit or absorb
    galaxy = _log_power_law(rest, unabsorbed, variance + near_alpha**2, *_GALAXY)
    interloper = _log_power_law(rest, np.log(flux), variance, *_INTERLOPER)
    rough = np.array([_log_odds_of_forest(each) for each in forests])
    quasar += np.logaddexp(rough, math.log(_SMOOTH_QUASARS))
    interloper += np.logaddexp(rough + math.log(_ROUGH_INTERLOPERS), 0)
    return np.column_stack([quasar, galaxy + rough, interloper, galaxy])


def _log_power_law(
    rest: Floats, log_flux: Floats, variance: Floats, power: float, tilt: float, scatter: float
) -> Floats:
    """The ln likelihood of a power law, which may bend by 10% over 15% in wavelength."""
    x = np.log(rest / 1280)
    bends = 0.1**2 * np.exp(-(((x[:, None] - x) / 0.15) ** 2) / 2)
    covariance = tilt**2 * np.outer(x, x) + bends
    return _log_student(log_flux - power * x, variance + scatter**2, covariance)


def _log_student(residual: Floats, variance: Floats, covariance: Floats) -> Floats:
    """The ln likelihood of each row of residuals, whose mean, the source's brightness, is free."""
    is_known = np.isfinite(variance)
    n_known = is_known.sum(axis=1)
    mean = residual.sum(axis=1, where=is_known) / np.maximum(n_known, 1)
    residual = (residual - mean[:, None]) * is_known
    total = covariance + 100 + np.minimum(variance, 1e6)[:, None] * np.eye(len(covariance))
    chi2 = (residual * np.linalg.solve(total, residual[..., None])[..., 0]).sum(axis=1)
    misfit = (_DEGREES + n_known) * np.log1p(chi2 / _DEGREES)
    return np.asarray(-(np.linalg.slogdet(total)[1] + misfit) / 2)


def _log_odds_of_forest(forest: Forest) -> float:
    """From the steps in flux between neighbouring bins."""
    if len(forest.pixels.flux) < 2:
        return 0.0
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
