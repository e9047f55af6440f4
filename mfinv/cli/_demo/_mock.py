"""A simulated universe, and a survey of it like CLAMATO."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import brentq

import mfinv
from mfinv import simulate
from mfinv._support import Floats

REDSHIFT, MEAN_FLUX = 2.4, 0.8
INSTRUMENT = mfinv.Instrument(fwhm=284.0)

_CELLS_IN_VOXEL = 2  # along each axis; voxels and pixels are 1 h⁻¹ Mpc wide
_SNR_SLOPE = 1.7  # the number of spectra above a signal-to-noise ratio falls as this power of it
_BRIGHTEST = 5.0  # times the median signal-to-noise ratio


@dataclass(frozen=True)
class Truth:
    """A simulation, with the flux through every column of its cells."""

    box: simulate.Box
    flux: Floats

    @classmethod
    def simulated(cls, size: tuple[int, int, int], rng: np.random.Generator) -> "Truth":
        cells = [_CELLS_IN_VOXEL * side for side in size]
        universe = simulate.Universe("Planck18")
        box = simulate.particle_mesh(cells, size, REDSHIFT, rng, universe=universe, n_steps=8)
        box = _centred(box)
        depth = mfinv.forward(
            mfinv.Thermal(1.0, temperature=20_000, beta=0.25),
            box.grid.z,
            box.log_density,
            velocity=box.velocity,
            periodic=True,
            quantity="optical_depth",
            kms_per_mpc=box.kms_per_mpc,
        )
        amplitude = brentq(lambda a: np.exp(-a * depth).mean() - MEAN_FLUX, 1e-3, 1e3)
        return cls(box, np.exp(-amplitude * depth))

    @property
    def grid(self) -> mfinv.Grid:
        """The centres of the voxels."""
        return mfinv.Grid.of_cells(np.array(self.box.shape) // _CELLS_IN_VOXEL, self.box.size)

    @property
    def delta(self) -> Floats:
        """The flux contrast in each voxel."""
        return _in_voxels(self.flux, (0, 1, 2)) / MEAN_FLUX - 1

    @property
    def density(self) -> Floats:
        """ρ/ρ̄ in each voxel, in real space."""
        return _in_voxels(self.box.density, (0, 1, 2))

    def observed(self, n: int, median_snr: float, rng: np.random.Generator) -> mfinv.Survey:
        """Blurred and noisy spectra at random places, each with an error in its continuum."""
        box = self.box
        xy = simulate.random_sightlines(box, n, rng)
        i, j = (xy * _CELLS_IN_VOXEL).astype(int).T
        blur = _CELLS_IN_VOXEL * INSTRUMENT.blur / box.kms_per_mpc
        flux = _in_voxels(gaussian_filter1d(self.flux[i, j], blur, mode="wrap"), (1,))

        rank = rng.uniform(0.5 * _BRIGHTEST**-_SNR_SLOPE, 1, (n, 1))
        sigma = (2 * rank) ** (1 / _SNR_SLOPE) / median_snr
        continuum_sigma = 0.015 + 0.25 * np.minimum(sigma, 1)
        flux = flux * rng.normal(1, continuum_sigma) + sigma * rng.standard_normal(flux.shape)
        survey = mfinv.Survey.from_arrays(
            xy, self.grid.z, flux / MEAN_FLUX - 1, sigma / MEAN_FLUX, "delta", box.kms_per_mpc
        )
        return survey.with_continuum_sigma(continuum_sigma)


def _centred(box: simulate.Box) -> simulate.Box:
    """The same periodic universe, with its densest region in the middle, where it is drawn."""
    peak = np.unravel_index(box.smoothed(4.0).density.argmax(), box.shape)
    shift = np.array(box.shape) // 2 - peak
    assert box.velocity is not None
    density, velocity = (np.roll(f, shift, (0, 1, 2)) for f in (box.density, box.velocity))
    return simulate.Box(density, velocity, box.size, box.redshift, box.kms_per_mpc)


def _in_voxels(cells: Floats, axes: tuple[int, ...]) -> Floats:
    for axis in axes:
        starts = np.arange(0, cells.shape[axis], _CELLS_IN_VOXEL)
        cells = np.add.reduceat(cells, starts, axis) / _CELLS_IN_VOXEL
    return cells
