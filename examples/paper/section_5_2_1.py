"""§5.2.1: the constrained field between sightlines 2.5, 4 and 5.5 Mpc apart.

python examples/paper/section_5_2_1.py --boxes boxes/    # the paper's box B
python examples/paper/section_5_2_1.py --quick           # the same cells, in a small box
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from appendix_c import CELLS, QUICK_SHAPES, SHAPES, run

import mfinv
from mfinv import simulate

H = 0.5
STRIDES = (3, 5, 7)  # cells between sightlines
SMOOTHING = (0, 2 * CELLS["B"])


def set_up(description, name):
    """The options, one of the paper's boxes, and the prior measured in it."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small box, in a few seconds")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument("--boxes", type=Path, help="folder in which to keep the box for reuse")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    box = run(name, (QUICK_SHAPES if arguments.quick else SHAPES)[name], arguments.boxes).box
    measured = simulate.measure_covariances(box)
    print(box, measured, sep="\n")
    return arguments, box, mfinv.PowerSpectrumPrior.from_covariances(measured, box.size)


def save(figure, path):
    figure.savefig(path, dpi=90)
    print(f"wrote {path}")


def main():
    arguments, box, prior = set_up(__doc__, "B")
    side, depth = (22, 64) if arguments.quick else (71, 256)
    grid = mfinv.Grid(box.grid.x[:side], box.grid.y[:side], box.grid.z[:depth])
    truth = box.log_density[:side, :side, :depth]
    maps = {"simulation": truth}
    print("separation (Mpc)  sightlines  correlation  smoothed by 1.6 Mpc  rms error  worst misfit")
    for stride in STRIDES:
        sightlines = mfinv.Grid(grid.x[::stride], grid.y[::stride], grid.z)
        known = truth[::stride, ::stride]
        survey = mfinv.Survey.from_arrays(
            sightlines.xy, grid.z, known.reshape(-1, depth), 0.0, "log_density", box.kms_per_mpc
        )
        field = mfinv.invert(survey, mfinv.Linear(), prior).mean(grid)
        score = simulate.score(
            field, truth, CELLS["B"] * np.array(truth.shape), smoothing=SMOOTHING
        )
        separation, misfit = stride * CELLS["B"] / H, abs(field[::stride, ::stride] - known).max()
        print(
            f"{separation:16.1f}{survey.n_sightlines:12d}{score.correlation[0]:13.2f}"
            f"{score.correlation[1]:21.2f}{score.rms_error[0]:11.2f}{misfit:14.0e}"
        )
        maps[f"{separation:.1f} Mpc apart"] = field

    figure, panels = plt.subplots(1, 4, figsize=(11, 3), sharey=True, layout="constrained")
    for axes, (name, field) in zip(panels, maps.items(), strict=True):
        extent = [0, side * CELLS["B"]] * 2
        image = axes.imshow(
            field[..., depth // 2].T, "magma_r", vmin=-2, vmax=2.5, origin="lower", extent=extent
        )
        axes.set(title=name, xlabel="x  [Mpc/h]")
    for axes, stride in zip(panels[1:], STRIDES, strict=True):
        axes.plot(*np.meshgrid(grid.x[::stride], grid.y[::stride]), "k.", ms=1)
    panels[0].set_ylabel("y  [Mpc/h]")
    figure.colorbar(image, ax=panels, label="log density")
    save(figure, arguments.output / "section_5_2_1.png")


if __name__ == "__main__":
    main()
