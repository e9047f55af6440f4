"""A map stacked around galaxies."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from mfinv._support import counted
from mfinv.plot._figure import DATA, FIT, LENGTH_UNIT, colours_of, label_of, new_figure

if TYPE_CHECKING:
    from mfinv.discovery import Stack


def stack(stacked: Stack) -> Figure:
    """Draw the mean profile around galaxies against shifted positions, and the stack in 2D."""
    figure = new_figure(10, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(1.2, 1))
    middle, scatter = stacked.shifted.mean(axis=0), stacked.shifted.std(axis=0, ddof=1)
    for n in (2, 1):
        low, high, label = middle - n * scatter, middle + n * scatter, f"shifted in redshift, ±{n}σ"
        left.fill_between(stacked.radii, low, high, color=DATA, alpha=0.45 / n, lw=0, label=label)
    galaxies = counted(stacked.n_galaxies, "galaxy", "galaxies")
    left.plot(stacked.radii, stacked.profile, "o-", color=FIT, ms=4, label=f"around {galaxies}")
    left.set(xlabel=f"distance [{LENGTH_UNIT}]", ylabel=label_of(stacked.quantity))
    left.legend(frameon=False)

    across = np.append(-stacked.across[:0:-1], stacked.across)
    image = np.concatenate([stacked.image[:0:-1], stacked.image])
    norm, cmap = CenteredNorm(middle[0]), colours_of(stacked.quantity)
    mesh = right.pcolormesh(across, stacked.along, image.T, norm=norm, cmap=cmap, shading="gouraud")
    mesh.set_rasterized(True)
    right.set(xlabel=f"across the line of sight, mirrored [{LENGTH_UNIT}]", aspect="equal")
    right.set_ylabel(f"along it [{LENGTH_UNIT}]")
    figure.colorbar(mesh, label=label_of(stacked.quantity))
    return figure
