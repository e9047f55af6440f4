"""How an inversion converged."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfinv.plot._figure import ALERT, DATA, FIT, new_figure

if TYPE_CHECKING:
    from mfinv.inference import Posterior


def convergence(posterior: Posterior) -> Figure:
    """Draw the residual of each linear solve and, for a non-linear fit, χ² after each step."""
    history = posterior.history
    n_panels = 2 if len(history) > 1 else 1
    figure = new_figure(6 * n_panels, 4)
    solves, *steps = figure.subplots(1, n_panels, squeeze=False)[0]
    done = 0
    for step in history:
        iterations = done + np.arange(len(step.residuals))
        solves.plot(iterations, np.maximum(step.residuals, 1e-17), color=FIT, linewidth=1.2)
        done += step.cg_iterations
    solves.set(xlabel="conjugate-gradient iteration", ylabel="relative residual", yscale="log")
    for axes in steps:
        numbers = np.arange(1, len(history) + 1)
        chi2 = np.maximum([step.reduced_chi2 for step in history], 1e-17)
        axes.axhline(1, color=DATA, linewidth=0.8, linestyle=":")
        axes.plot(numbers, chi2, "o-", color=FIT, markersize=4)
        if (damped := np.array([step.length < 1 for step in history])).any():
            axes.plot(numbers[damped], chi2[damped], "o", color=ALERT, ms=4, label="shortened step")
            axes.legend(frameon=False)
        scale = "log" if chi2.max() > 10 * chi2.min() else "linear"
        axes.set(xlabel="Gauss-Newton step", ylabel=r"$\chi^2$ per pixel", yscale=scale)
    for axes in figure.axes:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle("Converged" if posterior.converged else "Not converged")
    return figure
