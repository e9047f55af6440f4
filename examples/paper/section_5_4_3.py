"""§5.4.3: the floating prior on saturated sightlines, and both priors on a bundle.

python examples/paper/section_5_4_3.py --boxes boxes/    # the paper's box S; a few minutes
python examples/paper/section_5_4_3.py --quick           # the same cells, in a small box
"""

import dataclasses

import numpy as np
from common import CELLS, save, set_up
from section_5_4_2 import MODEL, N_CANDIDATES, add_legend, correlation, new_figure, observe, show

import mfinv
from mfinv import simulate

VELOCITIES = {"ignored": None, "strong": "strong", "floating": "floating"}
SATURATED = 0.01
SPACING = 24 * CELLS["S"]  # the paper's 2.4 Mpc


def compare(title, mocks, prior):
    """Fit each mock three ways, print the averages, and return the fields of the first."""
    print(f"\n{title}")
    print("velocity   converged with χ² ≤ 1.2  median χ²  correlation of density  of velocity")
    shown = {}
    for name, velocity in VELOCITIES.items():
        model, rows = dataclasses.replace(MODEL, velocity=velocity), []
        for mock in mocks:
            fit = mfinv.invert(mock.survey, model, prior)
            lines = mfinv.Lines(mock.survey.xy, mock.z)
            moving, density = fit.mean(lines, "velocity"), fit.mean(lines)
            scores = correlation(density, mock.log_density), correlation(moving, mock.velocity)
            rows.append((fit.converged and fit.reduced_chi2 <= 1.2, fit.reduced_chi2, *scores))
            if velocity:
                shown.setdefault(name, (moving, density))
        good, chi2, of_density, of_velocity = np.transpose(rows)
        print(
            f"{name:11}{f'{good.sum():.0f} of {len(good)}':>23}{np.median(chi2):11.2f}"
            f"{of_density.mean():24.2f}" + f"{of_velocity.mean():13.2f}" * bool(velocity),
            flush=True,
        )
    return shown


def main():
    arguments, box, prior = set_up(__doc__, "S")
    n_single, side = (1, 2) if arguments.quick else (20, 5)
    xy = simulate.random_sightlines(box, N_CANDIDATES, rng=1)
    darkest = np.maximum(observe(box, xy).noiseless.min(axis=1), SATURATED)
    saturated = xy[np.argsort(darkest, kind="stable")[:n_single]]
    singles = [observe(box, position, rng) for rng, position in enumerate(saturated)]
    bundle = observe(box, simulate.regular_sightlines(box, SPACING, side))

    figure, panels = new_figure()
    show(panels[:, 0], singles[0], compare("Single saturated sightlines", singles, prior))
    title = f"A bundle of {side} × {side} sightlines"
    show(panels[:, 1], bundle, compare(title, [bundle], prior), sightline=side**2 // 2)
    panels[0, 0].set_title("One sightline alone")
    panels[0, 1].set_title(f"The centre of {side} × {side} sightlines")
    add_legend(figure, panels)
    save(figure, arguments.output / "section_5_4_3.png")


if __name__ == "__main__":
    main()
