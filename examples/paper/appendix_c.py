"""Appendix C: the spectra and variances of the boxes S and B, against theory.

python examples/paper/appendix_c.py --boxes boxes/    # a few minutes, the first time
python examples/paper/appendix_c.py --quick           # the same cells, in small boxes
"""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import REDSHIFT, SHAPES, options, save, simulation

from mfinv import simulate

MARKERS = {"S": {"marker": "^", "color": "C3"}, "B": {"marker": "s", "color": "C0", "mfc": "none"}}


class Ratios(NamedTuple):
    """What a box measures, and what linear theory gives, over the fit of Peacock & Dodds."""

    k: np.ndarray
    linear: np.ndarray
    power: np.ndarray
    corrected_power: np.ndarray
    radius: np.ndarray
    variance: np.ndarray


def report(ratios):
    print("k (h/Mpc)   linear    power  corrected   (each over Peacock & Dodds)")
    for row in zip(ratios.k, ratios.linear, ratios.power, ratios.corrected_power, strict=True):
        print("{:9.3g}{:9.2f}{:9.2f}{:11.2f}".format(*row))
    print("r (Mpc/h) variance")
    for row in zip(ratios.radius, ratios.variance, strict=True):
        print("{:9.3g}{:9.2f}".format(*row))


def main():
    arguments = options(__doc__)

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

    findings = {}
    for name in SHAPES:
        result = simulation(name, arguments)
        smoothed, corrected = (
            simulate.measure_power(result.box, window=window) for window in ("none", "cell")
        )
        points = [(p.k, p.power, nonlinear(p.k)) for p in (smoothed, corrected)]
        fitted_variance = simulate.top_hat_variance(nonlinear, result.radius)
        points.append((result.radius, result.variance, fitted_variance))
        k, ratios = smoothed.k, [measured / fit for _, measured, fit in points]
        findings[name] = Ratios(k, linear(k) / nonlinear(k), *ratios[:2], result.radius, ratios[2])
        print(f"\n{name}: {result.box}")
        report(findings[name])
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
    save(figure, arguments.output / "appendix_c.png")
    return findings


if __name__ == "__main__":
    main()
