"""Mock surveys: where their sightlines go, their noisy spectra, and the truth along them."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    LENGTH,
    Floats,
    Seed,
    count,
    finite_floats,
    generator,
    non_negative,
    one_of,
    positive,
    require_memory,
)
from mfinv.errors import InputError, option
from mfinv.lines import Lines
from mfinv.models import AnyModel, Linear, Thermal, flux_noise, forward
from mfinv.noise import AnyNoise, Likelihood, as_noise
from mfinv.priors import SeparablePrior
from mfinv.simulate._box import Box, logarithm, require_box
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
        The noisy data.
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
        The gas.
    model : Linear, LowResolution, Thermal, or your own
        What turns it into spectra.
    xy : array_like, shape (L, 2)
        Such as :func:`regular_sightlines` or :func:`random_sightlines` give. Between cells, log
        density and velocity are interpolated linearly. The box repeats in every direction.
    snr : float, one for each sightline, or None
        Flux has the paper's noise, ``σ² = (flux / snr)² + floor²``, and optical depth that σ over
        the flux. Log density has ``σ = 1 / snr``. None gives exact data, with σ = 0.
    floor : float
        The noise at zero flux.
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
    box, xy = require_box(box), _checked_positions(xy)
    detector = _Detector(model, quantity, snr, floor, noise, len(xy))
    cells, length = box.grid.z, box.size[2]
    spacing = length / len(cells) if pixel is None else positive(pixel, "pixel", LENGTH)
    n_pixels = int(length / spacing + 1e-6)
    if n_pixels < 1:
        raise InputError(f"a pixel of {spacing:g} Mpc/h is longer than the box, of {length:g}")
    require_memory_for_mock(len(xy), max(n_pixels, len(cells)))
    z = cells if pixel is None else (np.arange(n_pixels) + 0.5) * spacing

    if isinstance(model, Thermal) and model.velocity is not None:
        if not isinstance(model.velocity, str):
            raise InputError("the box has its own velocities: give the model none")
        peculiar_velocities = peculiar_velocities is None or peculiar_velocities
        model = dataclasses.replace(model, velocity=None)
    if peculiar_velocities and box.velocity is None:
        raise InputError(
            f"this box has no velocity: observe it without {option('peculiar_velocities')}"
        )
    log_density = _columns_at(box, box.density, xy, log=True)
    velocity = None if box.velocity is None else _columns_at(box, box.velocity, xy)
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

    There is no 3D grid, so time and memory grow only with the number of pixels.

    Parameters
    ----------
    prior : SeparablePrior, or another that can draw
        The statistics of the gas.
    z : array_like, shape (n,)
        The centres of the pixels, in rising order, in h⁻¹ Mpc.
    model, xy, snr, floor, quantity, noise
        As for :func:`observe`.
    kms_per_mpc : float
        H(redshift) / (1 + redshift), in km/s per h⁻¹ Mpc.
    rng : int or numpy.random.Generator, optional
        Seeds both the gas and the noise.

    Examples
    --------
    >>> prior = mfinv.SeparablePrior(0.5, mfinv.Gaussian(2.0), mfinv.Gaussian(3.0))
    >>> xy = mfinv.simulate.regular_sightlines(10.0, spacing=2.5)
    >>> mock = mfinv.simulate.mock_sightlines(prior, mfinv.Linear(), xy, np.arange(30.0), rng=0)
    >>> mock.survey
    Survey(16 sightlines, 480 pixels of log_density; z 0 to 29 Mpc/h)
    """
    if not hasattr(prior, "draw"):
        raise InputError(f"prior must be one such as SeparablePrior, not {type(prior).__name__}")
    xy, z = _checked_positions(xy), np.array(finite_floats(z, "z", LENGTH))
    if z.ndim != 1 or len(z) < 2 or (np.diff(z) <= 0).any():
        raise InputError("z must be a 1D array of at least two positions, in rising order")
    detector = _Detector(model, quantity, snr, floor, noise, len(xy))
    require_memory_for_mock(len(xy), len(z))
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


def require_memory_for_mock(n_sightlines: int, n_pixels: int) -> None:
    """Refuse a mock survey that would not fit in memory."""
    require_memory(
        float(_BYTES_PER_PIXEL) * n_sightlines * n_pixels,
        f"a survey of {n_sightlines:,} sightlines of {n_pixels:,} pixels",
        "use fewer sightlines or larger pixels",
    )


def regular_sightlines(face: Box | ArrayLike, spacing: float, n: int | None = None) -> Floats:
    """The ``(L, 2)`` positions of a square lattice of sightlines, in the middle of ``face``.

    Parameters
    ----------
    face : Box, or one or two lengths in Mpc/h
        In a box the lattice starts at the centre of a cell. If ``spacing`` is a whole number of
        cells, no sightline then needs interpolating.
    spacing : float
        In Mpc/h.
    n : int, optional
        Sightlines along each side; by default as many as fit.
    """
    sides, spacing = _sides(face), positive(spacing, "spacing", LENGTH)
    most = np.maximum(np.floor(sides / spacing + 1e-9), 1)
    counts = most if n is None else np.full(2, count(n, "n"))
    if ((counts - 1) * spacing >= sides).any():
        raise InputError(
            f"{n} × {n} sightlines {spacing:g} Mpc/h apart do not fit in "
            f"{sides[0]:g} × {sides[1]:g} Mpc/h"
        )
    require_memory(
        48.0 * counts.prod(), f"a lattice of {counts.prod():,.0f} sightlines", "widen it"
    )
    first = (sides - (counts - 1) * spacing) / 2
    if isinstance(face, Box):
        cell = sides / face.shape[:2]
        first = np.where(first > cell / 2, (np.ceil(first / cell - 1e-9) - 0.5) * cell, first)
    x, y = (start + spacing * np.arange(m) for start, m in zip(first, counts, strict=True))
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)


def random_sightlines(face: Box | ArrayLike, n: int, rng: Seed = None) -> Floats:
    """The ``(n, 2)`` positions of sightlines strewn evenly over a rectangle.

    Parameters
    ----------
    face : Box, or one or two lengths in Mpc/h
        The rectangle, with a corner at the origin.
    n : int
        How many.
    rng : int or numpy.random.Generator, optional
        Seeds their positions.
    """
    require_memory(16.0 * count(n, "n"), f"a set of {n:,} sightlines", "use fewer")
    return generator(rng).uniform(0, _sides(face), (n, 2))


def _checked_positions(xy: ArrayLike) -> Floats:
    """A user's sightline positions, as an ``(L, 2)`` array of their own."""
    positions = np.array(finite_floats(xy, "xy", LENGTH), ndmin=2)
    if positions.shape[1:] != (2,) or not len(positions):
        raise InputError(
            f"xy must have shape (n_sightlines, 2), not {np.shape(xy)}: "
            f"see regular_sightlines and random_sightlines"
        )
    return positions


def _columns_at(box: Box, field: Floats, xy: Floats, *, log: bool = False) -> Floats:
    """One of the box's fields, or its log, interpolated across to each sightline: ``(L, nz)``."""
    in_cells = np.round(xy * box.shape[:2] / box.size[:2] - 0.5, 9)
    below, above, share = np.floor(in_cells), np.ceil(in_cells), in_cells % 1
    columns = np.zeros((len(xy), box.shape[2]))
    for upper in itertools.product((False, True), repeat=2):
        i, j = (np.where(upper, above, below) % box.shape[:2]).astype(int).T
        weight = np.where(upper, share, 1 - share).prod(axis=1, keepdims=True)
        columns += weight * (logarithm(field[i, j]) if log else field[i, j])
    return columns


def _sides(face: Box | ArrayLike) -> Floats:
    if isinstance(face, Box):
        return np.array(face.size[:2])
    sides = finite_floats(face, "face", LENGTH)
    if sides.shape not in ((), (2,)) or (sides <= 0).any():
        raise InputError(f"face must be a Box, or one or two positive lengths, not {face!r:.40}")
    return np.broadcast_to(sides, 2)
