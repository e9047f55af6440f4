"""Take the troughs out of a survey."""

from collections.abc import Sequence

import numpy as np

from mfinv._support import Floats, counted
from mfinv.continuum._damped import LEAST_TRANSMISSION, Trough
from mfinv.continuum._troughs import find_troughs, transmission_of
from mfinv.errors import InputError
from mfinv.sky import SPEED_OF_LIGHT
from mfinv.survey import Survey

_FAINTEST_WING = 0.01  # of the light: a trough that takes less from every pixel is not reported
_CLEAR_WING = 0.88  # the transmission below which a wing shows against the continuum
_BY_CHANCE = 2.0  # standard deviations of the χ² of the pixels that noise lifts above it
_MOST_NAMED = 5
_ANY_WAVELENGTH = 4000.0  # Å. The search needs only velocities.


def without_troughs(survey: Survey) -> Survey:
    """A survey of flux less its damped lines and other wide black troughs.

    Pixels are dropped where a trough takes over 20% of the light, and the rest are divided by its
    wings. The survey's ``notes`` say what was found.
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
    if (dropped := np.isnan(divisor)).all():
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
