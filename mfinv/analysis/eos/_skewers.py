"""A simulation's skewers, and mock spectra of them that are observed as real ones were."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import VELOCITY, Floats, finite_floats, frozen, number, positive
from mfinv.analysis.eos._defaults import mean_flux, pixel_width
from mfinv.errors import InputError, option
from mfinv.models import Instrument, Linear, amplitude_for, forward
from mfinv.survey import Survey

_WIDEST_CELL = 10.0  # km/s: as for the pixels of data
_SHORTEST_SKEWER = 250.0  # km/s: several lines' widths
_FINE_CELL = 1.0  # km/s: linear interpolation over this widens no line
_MOCK_PATH = 10_000.0  # km/s
_CELLS_FOR_MEAN_FLUX = 1 << 20
_THINNEST = 1e-6  # optical depth
_BOX_TO_FWHM = math.sqrt(8 * math.log(2) / 12)  # a Gaussian with the variance of a top hat


@dataclass(frozen=True, eq=False, repr=False)
class Skewers:
    """Lines of sight through one snapshot of a simulation whose temperature is known.

    Parameters
    ----------
    tau : array_like, shape (n_skewers, n_cells)
        The Lyman-α optical depth in redshift space, averaged over each cell, without noise.
    kms_per_cell : float
        The cells' width, which is at most 10 km/s.
    mean_temperature, beta : float
        The gas follows ``T = T̄ ρ^(2β)``, with T̄ in K.
    amplitude : float, optional
        The optical depth of uniform gas at the mean density, on the scale of ``tau``.
    """

    tau: Floats
    kms_per_cell: float
    mean_temperature: float
    beta: float
    amplitude: float | None = None

    def __post_init__(self) -> None:
        tau = np.atleast_2d(finite_floats(self.tau, "tau"))
        if tau.ndim != 2 or (tau < -_THINNEST).any() or not tau.any():
            raise InputError("tau must have a row of optical depths for each skewer, none negative")
        cell = positive(self.kms_per_cell, "kms_per_cell", VELOCITY)
        if cell > _WIDEST_CELL:
            raise InputError(f"cells of {cell:.3g} km/s resolve no lines: 10 km/s is the most")
        if cell * tau.shape[1] < _SHORTEST_SKEWER:
            raise InputError(
                f"each skewer, or row of tau, is {cell * tau.shape[1]:.3g} km/s long: "
                f"{_SHORTEST_SKEWER:g} km/s is the least"
            )
        temperature = positive(self.mean_temperature, "mean_temperature", "K")
        if not 1e3 <= temperature <= 1e5:
            raise InputError(f"mean_temperature must be 1,000 to 100,000 K, not {temperature:g}")
        beta = number(self.beta, "beta")
        if not -0.5 <= beta <= 0.5:
            raise InputError(f"beta must lie between -0.5 and 0.5, not {beta:g}; γ is 1 + 2β")
        amplitude = None if self.amplitude is None else positive(self.amplitude, "amplitude")
        vars(self).update(tau=frozen(tau.clip(0)), kms_per_cell=cell, amplitude=amplitude)
        vars(self).update(mean_temperature=temperature, beta=beta)

    def __repr__(self) -> str:
        n_skewers, n_cells = self.tau.shape
        return (
            f"Skewers({n_skewers:,} of {n_cells * self.kms_per_cell:,.0f} km/s, "
            f"T̄ = {self.mean_temperature:,.0f} K, β = {self.beta:.3f})"
        )


def checked_skewers(skewers: object, n_mocks: int) -> list[Skewers]:
    """One simulation or several, as a list. Refuses too few skewers before any fit."""
    simulations: list[Any] = list(skewers) if isinstance(skewers, list | tuple) else [skewers]
    if not all(isinstance(gas, Skewers) for gas in simulations):
        raise InputError(f"skewers must come from mfinv.io.read_skewers, not be {skewers!r:.60}")
    n_skewers = sum(len(gas.tau) for gas in simulations)
    if 0 < n_skewers < n_mocks:
        raise InputError(
            f"{n_skewers} skewers cannot make {n_mocks} mocks: give more, or lower "
            f"{option('n_mocks')}"
        )
    return simulations


def with_mean_flux(gas: Skewers, flux: float) -> Skewers:
    """The same gas under the ionising background that gives it this mean flux."""
    stride = math.ceil(gas.tau.size / _CELLS_FOR_MEAN_FLUX)
    scale = amplitude_for(gas.tau.ravel()[::stride], mean_flux=flux)
    amplitude = None if gas.amplitude is None else scale * gas.amplitude
    return dataclasses.replace(gas, tau=scale * gas.tau, amplitude=amplitude)


def mocks_like(
    survey: Survey,
    instrument: Instrument | None,
    simulations: Sequence[Skewers],
    n_mocks: int,
    rng: np.random.Generator,
) -> list[tuple[Skewers, Survey]]:
    """Mock surveys, shared evenly among the simulations, and the gas of each. No skewer repeats."""
    pixel = pixel_width(survey)
    path = min(pixel * survey.n_pixels, _MOCK_PATH)
    mocks = []
    for simulation in simulations:
        gas = with_mean_flux(simulation, mean_flux(survey))
        n_own = min(math.ceil(n_mocks / len(simulations)), len(gas.tau))
        for group in np.array_split(rng.permutation(len(gas.tau)), n_own):
            rows, covered = [], 0.0
            for index in group:
                rows.append(_observe(gas.tau[index], gas.kms_per_cell, survey, instrument, rng))
                covered += pixel * len(rows[-1][0])
                if covered >= path:
                    break
            z, flux, sigma = map(list, zip(*rows, strict=True))
            xy = np.arange(len(rows))[:, None] * [1, 0]
            mocks.append((gas, Survey.from_arrays(xy, z, flux, sigma, "flux", survey.kms_per_mpc)))
    return mocks


def _observe(
    tau: Floats,
    cell: float,
    survey: Survey,
    instrument: Instrument | None,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """The z, flux and σ of one skewer, seen in the pixels of a random stretch of the survey."""
    from scipy.interpolate import CubicSpline

    scale, length = survey.kms_per_mpc, cell * (len(tau) - 1)
    own = survey.pixels_of(int(survey.sightline[rng.integers(survey.n_pixels)]))
    u = survey.z[own] * scale
    start = rng.choice(u[u <= max(u[-1] - length, u[0])])
    pixels = u[(u >= start) & (u <= start + length)] - start

    # A line is a parabola in ln τ, so a spline of that adds no width.
    fine = np.linspace(0, length, (len(tau) - 1) * math.ceil(cell / _FINE_CELL) + 1)
    spline = CubicSpline(cell * np.arange(len(tau)), np.log(tau.clip(_THINNEST)))
    sharp = np.exp(-np.exp(spline(fine)))
    blur = Linear(_less_the_cell(instrument, cell))
    flux = forward(blur, fine / scale, sharp, pixels=pixels / scale, kms_per_mpc=scale)

    # Noise depends on the flux, so each pixel takes the σ of a real one that is as bright.
    order = np.argsort(survey.values[own])
    alike = np.searchsorted(survey.values[own][order], flux).clip(max=len(order) - 1)
    sigma = survey.sigma[own][order[alike]]
    return pixels / scale, rng.normal(flux, sigma), sigma


def _less_the_cell(instrument: Instrument | None, cell: float) -> Instrument | None:
    """The part of an instrument's blur that the average over a cell has not already made."""
    if instrument is None:
        return None
    spare = instrument.fwhm**2 - (_BOX_TO_FWHM * cell) ** 2
    if spare >= 0:
        return Instrument(math.sqrt(spare), instrument.pixel_width)
    return Instrument(0.0, math.sqrt(max(instrument.pixel_width**2 + spare / _BOX_TO_FWHM**2, 0)))
