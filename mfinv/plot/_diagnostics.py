"""How a fit went: its solves, its chains, and what one voxel averages over."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from mfinv.errors import InputError
from mfinv.plot._figure import ALERT, DATA, FIT, INK, LENGTH_UNIT, length_label, new_figure

if TYPE_CHECKING:
    from mfinv.inference import Ensemble, Posterior
    from mfinv.inference.uncertainty import ResolvingKernel

_COLUMNS = 3  # of chains' traces
_WIDTHS_SHOWN, _BINS_PER_WIDTH = 6, 4  # of a resolving kernel


def convergence(posterior: Posterior) -> Figure:
    """Draw the residual of each linear solve and, for a non-linear fit, χ² after each step.

    Parameters
    ----------
    posterior : Posterior
        From :func:`~mfinv.invert`.
    """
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
        damped = np.array([step.length < 1 for step in history])
        if damped.any():
            axes.plot(numbers[damped], chi2[damped], "o", color=ALERT, ms=4, label="shortened step")
            axes.legend(frameon=False)
        scale = "log" if chi2.max() > 10 * chi2.min() else "linear"
        axes.set(xlabel="Gauss-Newton step", ylabel=r"$\chi^2$ per pixel", yscale=scale)
    for axes in figure.axes:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle("Converged" if posterior.converged else "Not converged")
    return figure


def chains(ensemble: Ensemble) -> Figure:
    """Draw each of ``ensemble.traces``, with a colour for each chain.

    Chains that have converged wander over the same range, and neither drift nor keep apart.

    Parameters
    ----------
    ensemble : Ensemble
        From :func:`~mfinv.sample_posterior`.
    """
    traces = ensemble.traces
    if not traces:
        raise InputError(f"this ensemble kept no draws of chains: {ensemble.message}")
    n_columns, diagnostics = min(len(traces), _COLUMNS), ensemble.diagnostics
    n_rows = math.ceil(len(traces) / n_columns)
    figure = new_figure(4.2 * n_columns, 0.8 + 2 * n_rows)
    for number, (name, draws) in enumerate(traces.items(), 1):
        axes = figure.add_subplot(n_rows, n_columns, number)
        axes.plot(draws.T, linewidth=0.8)
        axes.margins(x=0)
        axes.set_title(name.replace("$", r"\$"), loc="left", fontsize="medium")
        if name in diagnostics:
            rhat = f"worst R-hat {diagnostics[name].worst_rhat:.2f}"
            axes.set_title(rhat, loc="right", fontsize="small")
    figure.supxlabel("draw", fontsize="medium")
    figure.suptitle("Converged" if ensemble.converged else "Not converged")
    return figure


def resolution(kernel: ResolvingKernel) -> Figure:
    """Draw the weight of each sightline on the sky, and of each depth along the line of sight.

    Parameters
    ----------
    kernel : ResolvingKernel
        From :meth:`Posterior.resolving_kernel`.
    """
    if not np.any(getattr(kernel, "weights", 0)):
        raise InputError("expected posterior.resolving_kernel(point), at a point that data reach")
    figure = new_figure(10.5, 4.2)
    sky, depth = figure.subplots(1, 2, width_ratios=(1, 1.15))
    (x, y, z), totals = kernel.point, kernel.weights.sum(axis=1)

    nearest = np.sort(kernel.separations)[:8].max()
    half = 1.1 * max(_WIDTHS_SHOWN * kernel.width_across, nearest) or 1.0
    limit = np.abs(totals).max()
    dots = sky.scatter(
        *kernel.lines.xy.T, c=totals, s=70, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors=DATA
    )
    figure.colorbar(dots, label="weight of the sightline")
    sky.plot(x, y, "+", color=INK)
    sky.add_patch(Circle((x, y), kernel.width_across, fill=False, color=INK, linestyle=":"))
    sky.set(xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal")
    sky.set(xlabel=length_label("x"), ylabel=length_label("y"))
    sky.set_title(f"Across: width {kernel.width_across:.2g} {LENGTH_UNIT}")

    # Binned and blurred, because the weights are a comb with a tooth at each pixel.
    nodes = kernel.lines.z
    spacing = np.ptp(nodes) / max(len(nodes) - 1, 1) or 1.0
    step = spacing * max(1, round(kernel.width_along / _BINS_PER_WIDTH / spacing))
    n_bins = max(4, int(_WIDTHS_SHOWN * kernel.width_along / step))
    edges = nodes[np.abs(nodes - z).argmin()] - spacing / 2 + step * np.arange(-n_bins, n_bins + 2)
    profile = np.histogram(nodes, edges, weights=kernel.weights.sum(axis=0))[0] / step
    profile = gaussian_filter1d(profile, min(1.0, kernel.width_along / step / 3) or 0.1)
    depth.axhline(0, color=DATA, linewidth=0.8)
    depth.axvspan(z - kernel.width_along, z + kernel.width_along, color=FIT, alpha=0.1, lw=0)
    depth.plot(edges[:-1] + step / 2, profile, color=FIT)
    depth.set(xlabel=length_label("z"), ylabel=f"weight per {LENGTH_UNIT}")
    depth.set_title(f"Along: width {kernel.width_along:.2g} {LENGTH_UNIT}")
    return figure
