"""§5.4.3: the floating prior on saturated sightlines, and both priors on a bundle.

python examples/paper/section_5_4_3.py --boxes boxes/    # the paper's box S
python examples/paper/section_5_4_3.py --quick           # the same cells, in a small box
"""

import dataclasses

import numpy as np
from common import CELLS, save, set_up
from section_5_4_2 import (
    MODEL,
    N_CANDIDATES,
    Recovery,
    add_legend,
    correlation,
    new_figure,
    observe,
    show,
)

import mfinv
from mfinv import simulate

VELOCITIES = {"ignored": None, "strong": "strong", "floating": "floating"}
SATURATED = 0.01
SPACING = 24 * CELLS["S"]  # the paper's 2.4 Mpc


def compare(title, mocks, prior, column, sightline=0):
    """Fit each mock in three ways, print the averages, and draw the first mock."""
    print(f"\n{title}")
    print("velocity   converged with χ² ≤ 1.2  median χ²  correlation of density  of velocity")
    shown, findings = {}, {}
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
        found = Recovery(good.all(), np.median(chi2), of_density.mean(), of_velocity.mean())
        findings[name] = found
        print(
            f"{name:11}{f'{good.sum():.0f} of {len(good)}':>23}{found.reduced_chi2:11.2f}"
            f"{found.density:24.2f}{found.velocity:13.2f}",
            flush=True,
        )
    show(column, mocks[0], shown, sightline)
    column[0].set_title(title)
    return findings


def main():
    arguments, box, prior = set_up(__doc__, "S")
    n_single, side = (1, 2) if arguments.quick else (8, 3)
    xy = simulate.random_sightlines(box, N_CANDIDATES, rng=1)
    darkest = np.maximum(observe(box, xy).noiseless.min(axis=1), SATURATED)
    saturated = xy[np.argsort(darkest, kind="stable")[:n_single]]
    singles = [observe(box, position, rng) for rng, position in enumerate(saturated)]
    bundle = observe(box, simulate.regular_sightlines(box, SPACING, side))

    figure, panels = new_figure()
    title = f"A bundle of {side} × {side} sightlines"
    findings = {
        "single": compare("One saturated sightline at a time", singles, prior, panels[:, 0]),
        "bundle": compare(title, [bundle], prior, panels[:, 1], sightline=side**2 // 2),
    }
    add_legend(figure, panels)
    save(figure, arguments.output / "section_5_4_3.png")
    return findings


if __name__ == "__main__":
    main()
