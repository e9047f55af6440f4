"""The resolving kernel at one point."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.ndimage import gaussian_filter1d

from mfinv.errors import InputError
from mfinv.plot._figure import DATA, FIT, INK, LENGTH_UNIT, length_label, new_figure

if TYPE_CHECKING:
    from mfinv.inference.uncertainty import ResolvingKernel

_WIDTHS_SHOWN = 6
_BINS_PER_WIDTH = 4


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
