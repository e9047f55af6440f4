"""Simulate a universe, observe it, map it in two ways, and draw the result."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.optimize import brentq

import mfinv
from mfinv import simulate
from mfinv._support import Floats, counted, expanded
from mfinv.plot import save
from mfinv.survey import Survey

_SIZE = (24, 44, 64)  # h⁻¹ Mpc
_N_EFFECTIVE = 40  # enough for a mean; errors would need more
SMOOTHING = 2.0  # in h⁻¹ Mpc, and so in voxels
REDSHIFT, MEAN_FLUX = 2.4, 0.8
INSTRUMENT = mfinv.Instrument(fwhm=284.0)

_CELLS_IN_VOXEL = 2  # along each axis; voxels and pixels are 1 h⁻¹ Mpc wide
_SNR_SLOPE = 1.7  # the number of spectra above a signal-to-noise ratio falls as this power of it
_BRIGHTEST = 5.0  # times the median signal-to-noise ratio

_NIGHT, _PALE, _GREY, _GOLD = "#0b0e1a", "#e8ecf4", "#8a93a8", "#ffc857"
_STYLE: dict[Any, Any] = {
    **dict.fromkeys(["figure.facecolor", "axes.facecolor"], _NIGHT),
    **dict.fromkeys(["text.color", "axes.labelcolor"], _PALE),
    **dict.fromkeys(["axes.edgecolor", "xtick.color", "ytick.color"], _GREY),
    "axes.linewidth": 0.5,
}
_GLOW = LinearSegmentedColormap.from_list(
    "glow", ["#ffffff", "#b5f2e6", "#3fbfcf", "#2574b0", "#1a2c6b", "#05060f"]
)
_UNIT = r"$h^{-1}$ Mpc"
_THICKNESS = 4  # of the slab that is shown, in voxels


def show(
    n_sightlines: int, snr: float, rng: np.random.Generator, max_steps: int, output: str
) -> None:
    """Print the scores of both maps, and write their picture."""
    separation = math.sqrt(_SIZE[0] * _SIZE[1] / n_sightlines)

    sides = " × ".join(map(str, _SIZE))
    print(f"Simulating {sides} Mpc/h of universe at redshift {REDSHIFT} ...", flush=True)
    truth = Truth.simulated(_SIZE, rng)
    survey = truth.observed(n_sightlines, snr, rng)
    spectra = counted(n_sightlines, "spectrum", "spectra")
    observed = f"{spectra}, {separation:.2g} Mpc/h apart, at a median S/N of {snr:g}"
    print(f"Mapping it from {observed} ...", flush=True)
    usual = _usual_wiener_map(survey, separation, truth.grid)
    ensemble = _under_gravity(survey, max_steps)
    print(ensemble.message)
    if not ensemble.converged:
        observed += " (mfinv's chains had not converged)"

    real = Maps.of("the truth", truth.delta, truth.density)
    wiener = Maps.of_flux("the usual Wiener filter", usual, real)
    fields = (ensemble.mean(truth.grid, field) for field in ("delta", "density"))
    best = Maps.of("mfinv, with gravity", *fields)
    print(f"\nCorrelation with the truth, after smoothing by {SMOOTHING:g} Mpc/h (1 is perfect):")
    print(f"{'':25}{'flux':>8}{'matter':>8}")
    for maps in (wiener, best):
        print(f"{maps.name:25}" + "".join(f"{r:8.3f}" for r in maps.correlations(real)))
    save(side_by_side(real, [wiener, best], survey, observed), output)
    print(f"\nThe picture is in {expanded(output).resolve()}")


def _usual_wiener_map(survey: mfinv.Survey, separation: float, grid: mfinv.Grid) -> Floats:
    """With CLAMATO's own settings, in which the continuum's error counts as more noise."""
    assert survey.continuum_sigma is not None
    sigma = np.hypot(survey.sigma, np.repeat(survey.continuum_sigma, np.diff(survey.offsets)))
    data = dataclasses.replace(survey, sigma=sigma, continuum_sigma=None).with_sigma_floor(0.2)
    prior = mfinv.SeparablePrior(0.05**0.5, mfinv.Gaussian(2.0), mfinv.Gaussian(separation))
    return mfinv.invert(data, mfinv.Linear(), prior, tol=1e-3).mean(grid)


def _under_gravity(survey: mfinv.Survey, max_steps: int) -> mfinv.Ensemble:
    model, prior = mfinv.Gravity(INSTRUMENT, MEAN_FLUX), mfinv.InitialConditions(REDSHIFT)
    # The sampled volume must reach the box's faces, however far from them the sightlines are.
    gap = max(*survey.xy.min(axis=0), *(_SIZE[:2] - survey.xy.max(axis=0)))
    prior = dataclasses.replace(prior, padding=max(prior.padding, 2 * (gap + prior.cell)))
    with warnings.catch_warnings():
        # A short chain is no failure of the demo, which prints and draws how sampling ended.
        warnings.simplefilter("ignore", mfinv.ConvergenceWarning)
        return mfinv.sample_posterior(
            survey, model, prior, n_effective=_N_EFFECTIVE, max_steps=max_steps
        )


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


@dataclass(frozen=True)
class Maps:
    """A map of the flux contrast, and one of the logarithm of the smoothed density."""

    name: str
    delta: Floats
    log_density: Floats

    @classmethod
    def of(cls, name: str, delta: Floats, density: Floats) -> "Maps":
        return cls(name, delta, np.log(_smoothed(density)))

    @classmethod
    def of_flux(cls, name: str, delta: Floats, truth: "Maps") -> "Maps":
        """For a method that maps no matter. Its flux stands in, on the scale that fits best."""
        smooth = _smoothed(delta)
        slope, offset = np.polyfit(smooth.ravel(), truth.log_density.ravel(), 1)
        return cls(name, delta, slope * smooth + offset)

    def correlations(self, truth: "Maps") -> list[float]:
        """Of the smoothed flux and of the matter, over the whole volume."""
        fluxes = _smoothed(self.delta), _smoothed(truth.delta)
        pairs = fluxes, (self.log_density, truth.log_density)
        return [np.corrcoef(ours.ravel(), true.ravel())[0, 1] for ours, true in pairs]


def _smoothed(field: Floats) -> Floats:
    return np.asarray(gaussian_filter(field, SMOOTHING))


def side_by_side(truth: Maps, maps: Sequence[Maps], survey: Survey, title: str) -> Figure:
    """A column for the truth and for each map, with the flux above and the matter below."""
    with pyplot.rc_context(_STYLE):
        figure = pyplot.figure(figsize=(13, 8.3), layout=ConstrainedLayoutEngine(h_pad=0.08))
        figure.suptitle(f"A simulated survey of {title}", color=_GREY)
        layout = figure.add_gridspec(3, 1 + len(maps), height_ratios=[1, 1, 0.42])
        rows = [[figure.add_subplot(layout[i, j]) for j in range(1 + len(maps))] for i in (0, 1)]
        fluxes = [_slab(each.delta) for each in (truth, *maps)]
        densities = [np.exp(_slab(each.log_density)) for each in (truth, *maps)]
        _draw_row(rows[0], fluxes, _GLOW, Normalize, "flux contrast (bright gas absorbs)")
        _draw_row(
            rows[1], densities, "magma", LogNorm, f"density, smoothed by {SMOOTHING:g} {_UNIT}"
        )
        for axes, each in zip(rows[0], (truth, *maps), strict=True):
            axes.set_title(each.name, fontsize="x-large")
            axes.tick_params(labelbottom=False)
        for column, each in enumerate(maps, 1):
            for row, r in zip(rows, each.correlations(truth), strict=True):
                _stamp(row[column], f"correlation {r:.2f}")

        middle = np.array(truth.delta.shape[:2]) / 2
        sightline = int(np.linalg.norm(survey.xy - middle, axis=1).argmin())
        rows[0][0].axhline(survey.xy[sightline, 1], color=_GOLD, linewidth=0.8, dashes=(6, 5))
        _draw_spectrum(figure.add_subplot(layout[2, :]), survey, sightline, truth)
    return figure


def _slab(field: Floats) -> Floats:
    first = (len(field) - _THICKNESS) // 2
    return np.asarray(field[first : first + _THICKNESS].mean(axis=0))


def _draw_row(
    row: Sequence[Axes],
    images: Sequence[Floats],
    colours: LinearSegmentedColormap | str,
    scale: type[Normalize],
    label: str,
) -> None:
    """All on the scale of the first, with the line of sight running to the right."""
    norm, (ny, nz) = scale(*np.quantile(images[0], (0.002, 0.998))), images[0].shape
    for axes, image in zip(row, images, strict=True):
        drawn = axes.imshow(
            image, colours, norm, origin="lower", extent=(0, nz, 0, ny), interpolation="spline16"
        )
        axes.tick_params(labelleft=axes is row[0])
    row[0].set_ylabel(f"across the sky [{_UNIT}]")
    bar = row[-1].figure.colorbar(drawn, cax=row[-1].inset_axes((1.02, 0, 0.03, 1)), label=label)
    bar.ax.yaxis.set_major_formatter("{x:g}")
    if scale is LogNorm:
        bar.set_ticks([tick for tick in (0.25, 0.5, 1, 2, 4) if 0 <= norm(tick) <= 1])
        bar.minorticks_off()


def _stamp(axes: Axes, text: str) -> None:
    plate = {"facecolor": _NIGHT, "alpha": 0.7, "linewidth": 0, "boxstyle": "round,pad=0.35"}
    axes.text(0.965, 0.05, text, transform=axes.transAxes, ha="right", size="large", bbox=plate)


def _draw_spectrum(axes: Axes, survey: Survey, sightline: int, truth: Maps) -> None:
    pixels, (i, j) = survey.pixels_of(sightline), survey.xy[sightline].astype(int)
    z, observed, true = survey.z[pixels], survey.values[pixels], truth.delta[i, j]
    axes.fill_between(z, MEAN_FLUX * (1 + true), 1, color="#2574b0", lw=0, label="true absorption")
    label = "the spectrum along the dashed line"
    axes.step(z, MEAN_FLUX * (1 + observed), where="mid", color=_GOLD, linewidth=1, label=label)
    axes.set(xlabel=f"along the line of sight [{_UNIT}]", ylabel="flux", xlim=(0, len(z)))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.9), ncols=2, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
