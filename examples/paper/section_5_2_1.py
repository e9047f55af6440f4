"""§5.2.1: the constrained field between sightlines 2.5, 4 and 5.5 Mpc apart.

python examples/paper/section_5_2_1.py --boxes boxes/    # the paper's box B
python examples/paper/section_5_2_1.py --quick           # the same cells, in a small box
"""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import CELLS, H, save, set_up

import mfinv
from mfinv import simulate

STRIDES = (3, 5, 7)  # cells between sightlines
SMOOTHING = (0, 2 * CELLS["B"])


class Recovery(NamedTuple):
    correlation: float
    smoothed_correlation: float
    rms_error: float
    worst_misfit: float  # on the sightlines


def main():
    arguments, box, prior = set_up(__doc__, "B")
    side, depth = (22, 64) if arguments.quick else (71, 256)
    grid = mfinv.Grid(box.grid.x[:side], box.grid.y[:side], box.grid.z[:depth])
    truth = box.log_density[:side, :side, :depth]
    maps, findings = {"simulation": truth}, {}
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
        found = findings[separation] = Recovery(*score.correlation, score.rms_error[0], misfit)
        print(
            f"{separation:16.1f}{survey.n_sightlines:12d}"
            + "{:13.2f}{:21.2f}{:11.2f}{:14.0e}".format(*found)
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
    return findings


if __name__ == "__main__":
    main()
