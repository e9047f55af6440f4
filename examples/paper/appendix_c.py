"""Appendix C: the spectra and variances of the boxes S and B, against theory.

python examples/paper/appendix_c.py --boxes boxes/    # a few minutes, the first time
python examples/paper/appendix_c.py --quick           # the same cells, in small boxes
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from mfinv import simulate

REDSHIFT = 2.0
# The paper's Table 1, with the line of sight last and its Mpc turned into Mpc/h.
SHAPES = {"S": (256, 256, 512), "B": (128, 128, 1024)}
QUICK_SHAPES = {"S": (48, 48, 48), "B": (32, 32, 128)}
CELLS = {"S": 12.5 / 256, "B": 50 / 128}
MARKERS = {"S": {"marker": "^", "color": "C3"}, "B": {"marker": "s", "color": "C0", "mfc": "none"}}


@dataclass
class Run:
    name: str
    box: simulate.Box
    radius: np.ndarray
    variance: np.ndarray


def run(name, shape, folder):
    """Simulate one box, unless the folder holds it already."""
    if folder is not None:
        box_file, variance_file = folder / f"{name}.h5", folder / f"{name}_variance.txt"
        if box_file.exists() and variance_file.exists():
            box = simulate.Box.load(box_file)
            if box.shape != shape:
                raise SystemExit(f"{box_file} has shape {box.shape}: choose another folder")
            return Run(name, box, *np.loadtxt(variance_file, unpack=True))
    particles = simulate.evolve(shape, CELLS[name] * np.array(shape), REDSHIFT, rng=0)
    result = Run(name, particles.smoothed(shape), *variance_of_particles(particles, shape))
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        result.box.save(box_file)
        table = np.column_stack([result.radius, result.variance])
        np.savetxt(variance_file, table, header="radius (Mpc/h), variance")
    return result


def variance_of_particles(particles, shape):
    """As in the paper: on a mesh twice as fine, less the variance of counting particles."""
    cell = particles.size[0] / shape[0]
    radius = cell * 2 ** np.arange(0, np.log2(min(shape) / 4) + 0.1, 0.5)
    fine = particles.cloud_in_cell([2 * n for n in shape])
    variance = simulate.measure_variance(fine, radius, window="cloud_in_cell")
    return radius, variance - cell**3 / (4 / 3 * np.pi * radius**3)


def report(result, smoothed, corrected, linear, nonlinear):
    print(f"\n{result.name}: {result.box}")
    print("k (h/Mpc)       modes  P/linear  P/Peacock-Dodds  corrected/Peacock-Dodds")
    for k, n_modes, power, restored in zip(
        smoothed.k, smoothed.n_modes, smoothed.power, corrected.power, strict=True
    ):
        print(
            f"{k:9.3g}{n_modes:12d}{power / linear(k):10.2f}"
            f"{power / nonlinear(k):17.2f}{restored / nonlinear(k):25.2f}"
        )
    print("r (Mpc/h)    variance   /linear   /Peacock-Dodds")
    for radius, variance in zip(result.radius, result.variance, strict=True):
        ratios = [variance / simulate.top_hat_variance(p, radius) for p in (linear, nonlinear)]
        print(f"{radius:9.3g}{variance:12.3g}{ratios[0]:10.2f}{ratios[1]:17.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small boxes, in a few seconds")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument("--boxes", type=Path, help="folder in which to keep the boxes for reuse")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    universe = simulate.Universe()
    linear, nonlinear = universe.linear_power(REDSHIFT), universe.nonlinear_power(REDSHIFT)
    figure, (top, bottom) = plt.subplots(
        2, 3, figsize=(12, 5.4), sharex="col", height_ratios=(3, 1), layout="constrained"
    )
    k, radius = np.geomspace(0.012, 80, 200), np.geomspace(0.04, 16, 60)
    theories = [(k, linear(k), nonlinear(k))] * 2
    theories.append((radius, *(simulate.top_hat_variance(p, radius) for p in (linear, nonlinear))))
    for upper, lower, (x, first_order, fit) in zip(top, bottom, theories, strict=True):
        upper.loglog(x, first_order, "k:", label="linear theory")
        upper.loglog(x, fit, "k-", lw=1, label="Peacock & Dodds fit")
        lower.plot(x, first_order / fit, "k:", x, np.ones_like(x), "k-", lw=1)
        lower.set_ylim(0, 1.7)

    for name, shape in (QUICK_SHAPES if arguments.quick else SHAPES).items():
        result = run(name, shape, arguments.boxes)
        smoothed, corrected = (
            simulate.measure_power(result.box, window=window) for window in ("none", "cell")
        )
        report(result, smoothed, corrected, linear, nonlinear)
        points = [(p.k, p.power, nonlinear(p.k)) for p in (smoothed, corrected)]
        fitted_variance = simulate.top_hat_variance(nonlinear, result.radius)
        points.append((result.radius, result.variance, fitted_variance))
        for upper, lower, (x, measured, fit) in zip(top, bottom, points, strict=True):
            upper.plot(x, measured, ls="", ms=4, label=f"box {name}", **MARKERS[name])
            lower.plot(x, measured / fit, ls="", ms=4, **MARKERS[name])
        scatter = np.sqrt(2 / smoothed.n_modes)  # expected from the number of modes alone
        for lower in bottom[:2]:
            colour = MARKERS[name]["color"]
            lower.fill_between(smoothed.k, 1 - scatter, 1 + scatter, color=colour, alpha=0.15, lw=0)

    top[0].set(title="After adaptive smoothing", ylabel="P(k)  [(Mpc/h)³]")
    top[1].set(title="Corrected for the cell's window", ylabel="P(k)  [(Mpc/h)³]")
    top[2].set(title="Particles in spheres", ylabel="variance")
    top[0].legend(frameon=False, title=f"redshift {REDSHIFT:g}")
    bottom[0].set(xlabel="k  [h/Mpc]", ylabel="ratio to the fit")
    bottom[1].set(xlabel="k  [h/Mpc]")
    bottom[2].set(xlabel="radius  [Mpc/h]")
    figure.savefig(path := arguments.output / "appendix_c.png", dpi=110)
    print(f"\nwrote {path}")


if __name__ == "__main__":
    main()
