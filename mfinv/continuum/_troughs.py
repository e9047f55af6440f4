"""Damped lines and other wide black troughs: their shapes, the search, and their removal.

A trough is accepted if it explains the flux far better than the forest alone does. The forest is
modelled as a Markov chain with the mean flux of the trough's surroundings. A thick forest thus
makes long black stretches by itself, and they are not taken for troughs.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, counted, finite_floats
from mfinv.continuum._binned import ForestFlux, VelocityBins, usable_pixels
from mfinv.errors import InputError
from mfinv.sky import LYMAN_ALPHA, LYMAN_BETA, SPEED_OF_LIGHT
from mfinv.survey import Survey

# A trough's optical depth is (half-width / velocity from its centre) to one of these powers.
DAMPED, SHARP = 2, 16
# Where a trough lets less through, its pixels are dropped rather than corrected, as in picca.
LEAST_TRANSMISSION = 0.8


_THERMAL_SIGMA = 20.3  # km/s: of hydrogen at 50,000 K, as in picca


class _Line(NamedTuple):
    """A transition of hydrogen: its wavelength in Å, its strength, and its decay rate in Hz."""

    wavelength: float
    oscillator_strength: float
    decay_rate: float

    @property
    def area(self) -> float:
        """∫ τ dv for a column of 1 cm⁻², in km/s. The constant is π e² / (m c) in cm² Hz."""
        return 0.026540 * self.oscillator_strength * self.wavelength * 1e-13

    @property
    def natural_width(self) -> float:
        """The half-width of its Lorentzian, in km/s."""
        return self.decay_rate * self.wavelength * 1e-13 / (4 * math.pi)


_ALPHA, _BETA = _Line(LYMAN_ALPHA, 0.4164, 6.265e8), _Line(LYMAN_BETA, 0.07912, 1.897e8)


def damped_transmission(wavelength: ArrayLike, redshift: float, log_column: float) -> Floats:
    """The fraction of light that passes the Lyman-α and Lyman-β lines of a damped absorber.

    Parameters
    ----------
    wavelength : array_like
        Observed, in Å.
    redshift : float
        The absorber's.
    log_column : float
        log₁₀ of its column density of neutral hydrogen, in cm⁻².

    Notes
    -----
    Each line has a Voigt profile, whose Doppler core is that of gas at 50,000 K.
    """
    from scipy.special import voigt_profile

    rest = finite_floats(wavelength, "wavelength", "Angstrom") / (1 + redshift)
    depth = np.zeros(rest.shape)
    for line in (_ALPHA, _BETA):
        velocity = SPEED_OF_LIGHT * (line.wavelength / rest - 1)
        depth += line.area * voigt_profile(velocity, _THERMAL_SIGMA, line.natural_width)
    return np.asarray(np.exp(-(10.0**log_column) * depth))


def without_wings(flux: Floats, ivar: Floats, passed: Floats) -> tuple[Floats, Floats]:
    """The flux and its inverse variance, were all light ``passed``. A core gets no weight."""
    is_wing = passed > LEAST_TRANSMISSION
    return flux / np.where(is_wing, passed, LEAST_TRANSMISSION), ivar * passed**2 * is_wing


@dataclass(frozen=True)
class Trough:
    """A stretch of black spectrum that is too wide for the ordinary forest.

    Attributes
    ----------
    wavelength : float
        Its centre, in Å.
    width : float
        The range in which its optical depth is over 1, in km/s.
    is_damped : bool
        Whether it has damping wings. If not, its edges are sharp, as those of an outflow are.
    """

    wavelength: float
    width: float
    is_damped: bool

    @property
    def redshift(self) -> float:
        """The redshift of Lyman-α at its centre."""
        return self.wavelength / LYMAN_ALPHA - 1

    @property
    def log_column(self) -> float:
        """log₁₀ of the column density of neutral hydrogen in cm⁻², or NaN if it is not damped."""
        wings = _ALPHA.area * _ALPHA.natural_width / math.pi  # τ v² / N, far from the centre
        return math.log10((self.width / 2) ** 2 / wings) if self.is_damped else math.nan

    def transmission(self, wavelength: ArrayLike) -> Floats:
        """The fraction of light that it lets through at each wavelength.

        Parameters
        ----------
        wavelength : array_like
            Observed, in Å.
        """
        if self.is_damped:
            return damped_transmission(wavelength, self.redshift, self.log_column)
        at = finite_floats(wavelength, "wavelength", "Angstrom")
        half_widths = 2 * SPEED_OF_LIGHT * np.abs(self.wavelength / at - 1) / self.width
        return np.asarray(np.exp(-(np.maximum(half_widths, 0.01) ** -SHARP)))

    def __str__(self) -> str:
        if self.is_damped:
            return f"a damped line at {self.wavelength:.1f} Å (log N = {self.log_column:.1f})"
        return f"a black trough at {self.wavelength:.1f} Å ({self.width:,.0f} km/s wide)"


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
    model_error: float


_SHAPES = (
    _Shape(
        DAMPED, (_NARROWEST, 10_000.0), start=1.0, rarity=0.0, model_error=26.0
    ),  # to log N = 22
    _Shape(SHARP, (1000.0, math.inf), start=0.7, rarity=2.0, model_error=5.0),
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

    bins = VelocityBins.of(*pixels, _STEP)
    values, variance = bins.flux.copy(), bins.variance + _ZERO_ERROR**2
    index, tried = np.arange(len(values)), np.zeros(len(values), dtype=bool)
    gains, half_widths = darkest_cores(values, variance, _HALF_WIDTHS)
    found, first = [], float(bins.wavelength[0])
    while gains.max(where=~tried, initial=0) > _WORTH_A_FIT:
        best = np.where(tried, 0, gains).argmax()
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
        allowance = shape.model_error * clean * max(1 - mean, 0)
        bar = without + _LEAST_LOG_ODDS + shape.rarity + allowance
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


_FAINTEST_WING = 0.01  # of the light: a trough that takes less from every pixel is not reported
_CLEAR_WING = 0.88  # the transmission below which a wing shows against the continuum
_BY_CHANCE = 2.0  # standard deviations of the χ² of the pixels that noise lifts above it
_MOST_NAMED = 5
_ANY_WAVELENGTH = 4000.0  # Å. The search needs only velocities.


def without_troughs(survey: Survey) -> Survey:
    """A survey of flux less its damped lines and other wide black troughs.

    Pixels are dropped where a trough takes over 20% of the light, and the rest are divided by its
    wings. The survey's ``notes`` say what was found.

    Parameters
    ----------
    survey : Survey
        Of flux that has been divided by its continuum.
    """
    if survey.quantity != "flux":
        raise InputError(f"troughs are found in flux, not {survey.quantity}: see mfinv.io.convert")
    return cleared(survey, troughs_in(survey))[0]


def troughs_in(survey: Survey) -> list[tuple[Trough, ...]]:
    """The troughs of each sightline of a survey of flux."""
    at, rows = _wavelengths(survey), map(survey.pixels_of, range(survey.n_sightlines))
    sigma = survey.sigma.clip(1e-6)  # in a survey, zero means exact and not bad
    return [find_troughs(at[row], survey.values[row], sigma[row]) for row in rows]


def cleared(survey: Survey, troughs: Sequence[Sequence[Trough]]) -> tuple[Survey, Floats]:
    """Take these troughs out of each sightline.

    Returns the new survey, and what each of the old pixels was divided by: NaN if it was dropped.
    """
    at, divisor = _wavelengths(survey), np.ones(survey.n_pixels)
    names: list[str] = []
    for sightline, own in enumerate(troughs):
        row = survey.pixels_of(sightline)
        near = [trough for trough in own if trough.transmission(at[row]).min() < 1 - _FAINTEST_WING]
        if near:
            passed = transmission_of(near, at[row])
            divisor[row] = _wings(passed, survey.values[row], survey.sigma[row])
            names += map(str, near)
    if not names:
        return survey, divisor
    found = " and ".join(names)
    if survey.frame is None or len(names) > _MOST_NAMED:
        found = counted(len(names), "damped or black trough")
    dropped = np.isnan(divisor)
    if dropped.all():
        raise InputError(f"no forest is left: every pixel is darkened by {found}")
    note = (
        f"found {found}: dropped {counted(int(dropped.sum()), 'pixel')} that lost over "
        f"{1 - LEAST_TRANSMISSION:.0%} of the light, and corrected the wings in the rest"
    )
    forest = survey.with_values(survey.values / divisor, survey.sigma / divisor)
    return forest.with_notes(note), divisor


def _wings(passed: Floats, flux: Floats, sigma: Floats) -> Floats:
    """As much of the wings as can be divided out without lifting the flux above the continuum.

    A continuum that was drawn through the clear pixels has already taken out some of the wings. So
    the divisor is ``passed ** share``, with the largest share at which the flux that it lifts above
    1 is no more than noise. It is NaN in the core.
    """
    wing = (passed >= LEAST_TRANSMISSION) & (passed < _CLEAR_WING)
    shares = np.linspace(1, 0, 11)
    above = ((flux[wing] - passed[wing] ** shares[:, None]) / sigma[wing].clip(1e-3)).clip(0)
    n_above = np.count_nonzero(above, axis=1)
    is_noise = np.square(above).sum(axis=1) <= n_above + _BY_CHANCE * np.sqrt(2 * n_above)
    share = max(shares[is_noise], default=0)
    return np.where(passed >= LEAST_TRANSMISSION, passed**share, np.nan)


def _wavelengths(survey: Survey) -> Floats:
    if survey.frame is not None:
        return survey.frame.wavelength(survey.z)
    velocity = (survey.z - survey.z.min()) * survey.kms_per_mpc
    return np.asarray(_ANY_WAVELENGTH * np.exp(velocity / SPEED_OF_LIGHT))
