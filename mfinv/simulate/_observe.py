"""Mock surveys: noisy spectra, and the truth along them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    LENGTH,
    Floats,
    Seed,
    finite_floats,
    generator,
    non_negative,
    one_of,
    positive,
    require_memory,
)
from mfinv.errors import InputError
from mfinv.lines import Lines
from mfinv.models import AnyModel, Linear, Thermal, flux_noise, forward
from mfinv.noise import AnyNoise, Likelihood, as_noise
from mfinv.priors import SeparablePrior
from mfinv.simulate._box import Box, require_box
from mfinv.simulate._sightlines import checked_positions, columns_at
from mfinv.survey import Survey

_QUANTITIES = ("flux", "optical_depth", "log_density")
_BYTES_PER_PIXEL = 130
_OPAQUE = 30.0  # an optical depth at which no flux is left, whatever the noise


@dataclass(frozen=True, eq=False, repr=False)
class Mock:
    """A mock survey, and the truth along its sightlines.

    Attributes
    ----------
    survey : Survey
    z : ndarray, shape (n,)
        The centres of the pixels, which all sightlines share.
    log_density, velocity : ndarray, shape (n_sightlines, n)
        The gas at those positions, in real space. ``velocity`` is None if there is none to know.
    noiseless : ndarray, shape (n_sightlines, n)
        The survey's values before noise was added.
    """

    survey: Survey
    z: Floats
    log_density: Floats
    velocity: Floats | None
    noiseless: Floats

    def __repr__(self) -> str:
        return f"Mock({self.survey}, with the truth)"


def observe(
    box: Box,
    model: AnyModel,
    xy: ArrayLike,
    *,
    snr: ArrayLike | None = 25.0,
    floor: float = 0.01,
    pixel: float | None = None,
    peculiar_velocities: bool | None = None,
    quantity: str | None = None,
    noise: AnyNoise = None,
    rng: Seed = None,
) -> Mock:
    """Take spectra through a box, from one end to the other.

    Parameters
    ----------
    box : Box
    model : Linear, LowResolution, Thermal, or your own
    xy : array_like, shape (L, 2)
        Such as :func:`regular_sightlines` or :func:`random_sightlines` give. Between cells, log
        density and velocity are interpolated linearly. The box repeats in every direction.
    snr : float, one for each sightline, or None
        Flux has the paper's noise, ``σ² = (flux / snr)² + floor²``, and optical depth that σ over
        the flux. Log density has ``σ = 1 / snr``. None gives exact data, with σ = 0.
    floor : float
    pixel : float, optional
        The distance between pixels, in Mpc/h; by default one cell.
    peculiar_velocities : bool, optional
        Whether the box's velocities shift the lines, which takes a :class:`~mfinv.Thermal` model.
        By default they do only if the model is one that fits them.
    quantity : {"flux", "optical_depth", "log_density"}, optional
        By default log density for :class:`~mfinv.Linear`, and flux for any other model.
    noise : optional
        More noise, as for :func:`mfinv.invert`. The survey carries the ``continuum_sigma`` of a
        :class:`~mfinv.ContinuumNoise`. Terms that are free are fitted and removed, as picca does.
    rng : int or numpy.random.Generator, optional
        Seeds the noise.
    """
    box, xy = require_box(box), checked_positions(xy)
    detector = _Detector(model, quantity, snr, floor, noise, len(xy))
    cells, length = box.grid.z, box.size[2]
    spacing = length / len(cells) if pixel is None else positive(pixel, "pixel", LENGTH)
    if (n_pixels := int(length / spacing + 1e-6)) < 1:
        raise InputError(f"a pixel of {spacing:g} Mpc/h is longer than the box, of {length:g}")
    _require_memory(len(xy), max(n_pixels, len(cells)))
    z = cells if pixel is None else (np.arange(n_pixels) + 0.5) * spacing

    if isinstance(model, Thermal) and model.velocity is not None:
        if not isinstance(model.velocity, str):
            raise InputError("the box has its own velocities: give the model none")
        peculiar_velocities = peculiar_velocities is None or peculiar_velocities
        model = dataclasses.replace(model, velocity=None)
    if peculiar_velocities and box.velocity is None:
        raise InputError("this box has no velocity: observe it with peculiar_velocities=False")
    log_density = columns_at(box, box.density, xy, log=True)
    velocity = None if box.velocity is None else columns_at(box, box.velocity, xy)
    noiseless = forward(
        model,
        cells,
        log_density,
        velocity=velocity if peculiar_velocities else None,
        pixels=z,
        periodic=True,
        quantity=detector.quantity,
        kms_per_mpc=box.kms_per_mpc,
    )

    def at_pixels(field: Floats) -> Floats:
        if pixel is None:
            return field
        return np.array([np.interp(z, cells, row, period=length) for row in field])

    survey = detector.survey(xy, z, noiseless, box.kms_per_mpc, rng)
    moving = None if velocity is None else at_pixels(velocity)
    return Mock(survey, z, at_pixels(log_density), moving, noiseless)


def mock_sightlines(
    prior: SeparablePrior,
    model: AnyModel,
    xy: ArrayLike,
    z: ArrayLike,
    *,
    snr: ArrayLike | None = 25.0,
    floor: float = 0.01,
    quantity: str | None = None,
    noise: AnyNoise = None,
    kms_per_mpc: float = 100.0,
    rng: Seed = None,
) -> Mock:
    """Draw log density from a prior on the sightlines alone, and take spectra of it.

    There is no 3D grid, so time and memory grow only with the number of pixels. ``z`` holds the
    centres of the pixels, ``rng`` seeds both gas and noise, and the rest is as in :func:`observe`.
    """
    if not hasattr(prior, "draw"):
        raise InputError(f"prior must be one such as SeparablePrior, not {type(prior).__name__}")
    xy, z = checked_positions(xy), np.array(finite_floats(z, "z", LENGTH))
    if z.ndim != 1 or len(z) < 2 or (np.diff(z) <= 0).any():
        raise InputError("z must be a 1D array of at least two positions, in rising order")
    detector = _Detector(model, quantity, snr, floor, noise, len(xy))
    _require_memory(len(xy), len(z))
    rng = generator(rng)
    log_density = prior.draw(Lines(xy, z), rng=rng)
    noiseless = forward(model, z, log_density, quantity=detector.quantity, kms_per_mpc=kms_per_mpc)
    return Mock(
        detector.survey(xy, z, noiseless, kms_per_mpc, rng), z, log_density, None, noiseless
    )


class _Detector:
    """What is measured and how well, checked before any spectrum is made."""

    def __init__(
        self,
        model: AnyModel,
        quantity: str | None,
        snr: ArrayLike | None,
        floor: float,
        noise: AnyNoise,
        n: int,
    ) -> None:
        self._noise = noise
        default = "log_density" if isinstance(model, Linear) else "flux"
        self.quantity = one_of(quantity or default, "quantity", _QUANTITIES)
        if isinstance(model, Linear) and self.quantity != default:
            raise InputError(f"Linear observes a box's log density itself, not its {quantity}")
        self._floor = non_negative(floor, "floor")
        self._snr = None
        if snr is not None:
            given = finite_floats(snr, "snr")
            if given.shape not in ((), (n,)):
                raise InputError(f"snr has shape {given.shape}, but there are {n} sightlines")
            positive(given.min(), "snr")
            self._snr = given.reshape(-1, 1)

    def survey(
        self, xy: Floats, z: Floats, noiseless: Floats, kms_per_mpc: float, rng: Seed
    ) -> Survey:
        sigma = self._sigma(noiseless)
        # A stream of its own, since the same seed may have made the box.
        rng = generator(rng).spawn(1)[0]
        survey = Survey.from_arrays(xy, z, noiseless, sigma, self.quantity, kms_per_mpc)
        likelihood = Likelihood(survey, as_noise(self._noise, survey))
        values = likelihood.spoiled(survey.values, self.quantity == "flux", rng)
        return dataclasses.replace(
            survey, values=values, continuum_sigma=likelihood.continuum_sigma
        )

    def _sigma(self, noiseless: Floats) -> Floats:
        if self._snr is None:
            return np.zeros(())
        if self.quantity == "log_density":
            return 1 / self._snr
        if self.quantity == "flux":
            return flux_noise(noiseless / self._snr, 1, self._floor)
        flux = np.exp(-np.minimum(noiseless, _OPAQUE))
        return flux_noise(flux / self._snr, 1, self._floor) / flux


def _require_memory(n_sightlines: int, n_pixels: int) -> None:
    require_memory(
        float(_BYTES_PER_PIXEL) * n_sightlines * n_pixels,
        f"a survey of {n_sightlines:,} sightlines of {n_pixels:,} pixels",
        "use fewer sightlines or larger pixels",
    )
