"""Appendix C: the spectra and variances of the boxes S and B, against theory.

python examples/paper/appendix_c.py --boxes boxes/    # a few minutes, the first time
python examples/paper/appendix_c.py --quick           # the same cells, in small boxes
"""

import matplotlib.pyplot as plt
import numpy as np
from common import REDSHIFT, SHAPES, options, save, simulation

from mfinv import simulate

MARKERS = {"S": {"marker": "^", "color": "C3"}, "B": {"marker": "s", "color": "C0", "mfc": "none"}}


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

    for name in SHAPES:
        result = simulation(name, arguments)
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
    save(figure, arguments.output / "appendix_c.png")


if __name__ == "__main__":
    main()
