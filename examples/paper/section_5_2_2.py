"""§5.2.2: the gas between 9 × 9 noisy, saturated spectra, by three methods.

python examples/paper/section_5_2_2.py --boxes boxes/    # the paper's box B
python examples/paper/section_5_2_2.py --quick           # the same cells, in a small box
"""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import CELLS, options, save, simulation

import mfinv
from mfinv import simulate

CELL = CELLS["B"]
STRIDE = 3  # three cells are the paper's 2.4 Mpc between sightlines
MODEL = mfinv.LowResolution(amplitude=0.22, alpha=1.7)
SNR, FLOOR = 25, 0.01
ALONG, ACROSS = mfinv.Exponential(2 * CELL), mfinv.Exponential(1.5 * STRIDE * CELL)
SMOOTHING = (0, 2 * CELL)
SHOWN = 128  # cells along the line of sight


class Recovery(NamedTuple):
    """How well a map gives the log density."""

    correlation: float
    smoothed_correlation: float
    rms_error: float
    error_on_sightlines: float
    bias_in_peaks: float  # where the true log density exceeds 2
    coverage: list[float]  # of the 68% and 95% intervals, if the map has errors


def wiener_filter(survey, grid):
    """Filter the flux, as surveys do, and only then turn it into density."""
    signal = np.sqrt(survey.values.var() - np.mean(survey.sigma**2))
    prior = mfinv.SeparablePrior(signal, ALONG, ACROSS, mean=survey.values.mean())
    flux = mfinv.invert(survey, mfinv.Linear(), prior).mean(grid).clip(FLOOR, 1 - FLOOR)
    return np.log(-np.log(flux) / MODEL.amplitude) / MODEL.alpha


def recovery(estimate, std, truth):
    score = simulate.score(estimate, truth, CELL * np.array(truth.shape), smoothing=SMOOTHING)
    miss = estimate - truth
    return Recovery(
        *score.correlation,
        score.rms_error[0],
        np.sqrt(np.mean(miss[::STRIDE, ::STRIDE] ** 2)),
        miss[truth > 2].mean(),
        [] if std is None else [np.mean(abs(miss) < k * std) for k in (1, 1.96)],
    )


def draw(maps, grid, path):
    """A plane of sightlines, and the plane between it and the next."""
    figure, panels = plt.subplots(
        len(maps), 2, figsize=(11, 4.8), sharex=True, sharey=True, layout="constrained"
    )
    extent = CELL * np.array([0, min(SHOWN, len(grid.z)), 0, len(grid.y)])
    middle = len(grid.x) // 2
    for row, (name, field) in zip(panels, maps.items(), strict=True):
        for axes, plane in zip(row, (middle, middle + 1), strict=True):
            image = axes.imshow(
                field[plane, :, :SHOWN], "magma_r", vmin=-2, vmax=3, origin="lower", extent=extent
            )
        row[0].set_ylabel(f"{name}\ny  [Mpc/h]", fontsize=9)
    panels[0, 0].set_title("Through a row of sightlines")
    panels[0, 1].set_title("Between sightlines")
    for axes in panels[-1]:
        axes.set_xlabel("z  [Mpc/h]")
    figure.colorbar(image, ax=panels, label=r"$\ln\,(\rho / \bar\rho)$", shrink=0.8)
    save(figure, path)


def main():
    arguments = options(__doc__)

    box = simulation("B", arguments).box
    n_side, depth = (5, 48) if arguments.quick else (9, 256)
    side = STRIDE * (n_side - 1) + 1
    grid = mfinv.Grid(box.grid.x[:side], box.grid.y[:side], box.grid.z[:depth])
    truth = box.log_density[:side, :side, :depth]
    xy = mfinv.Grid(grid.x[::STRIDE], grid.y[::STRIDE], grid.z).xy
    mock = simulate.observe(box, MODEL, xy, snr=SNR, floor=FLOOR, rng=0)
    survey = mock.survey.where(mock.survey.z <= grid.z[-1])
    saturated = np.mean(mock.noiseless[:, :depth] < 2 * FLOOR)
    print(f"{survey}; {saturated:.1%} saturated")
    print(f"the true log density is {truth.mean():.2f} ± {truth.std():.2f}")

    papers = mfinv.invert(survey, MODEL, mfinv.SeparablePrior(1.0, ALONG, ACROSS))
    # The simulated gas is smoother than an exponential kernel allows, as the evidence shows.
    kernels = mfinv.Matern(ALONG.length), mfinv.Matern(ACROSS.length / 2)
    start = mfinv.SeparablePrior(1.0, *kernels, mean=papers.on_pixels().mean())
    print(learned := mfinv.fit_prior(survey, MODEL, start))
    fits = {"Paper's prior": papers, "Learned prior": learned.posterior}
    for name, fit in fits.items():
        print(f"{name}: log evidence {fit.log_evidence:,.0f} ± {fit.log_evidence_error:.0f}")
    maps = {"Simulation": truth, "Wiener filter": wiener_filter(survey, grid)}
    maps |= {name: fit.mean(grid) for name, fit in fits.items()}
    columns = ("correlation", "smoothed", "rms error", "on lines", "bias, γ > 2")
    print(f"\n{'':16}" + "".join(f"{column:>13}" for column in columns) + "  in 68%  in 95%")
    findings = {}
    for name in list(maps)[1:]:
        std = fits[name].errors(grid).std if name in fits else None
        *numbers, coverage = findings[name] = recovery(maps[name], std, truth)
        cells = [f"{number:13.3f}" for number in numbers] + [f"{share:8.1%}" for share in coverage]
        print(f"{name:16}" + "".join(cells))
    draw(maps, grid, arguments.output / "section_5_2_2.png")
    return findings


if __name__ == "__main__":
    main()
