"""A reconstruction beside the truth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, Ints, finite_floats, non_negative, number
from mfinv.errors import InputError
from mfinv.plot._figure import FIT, label_of, length_label, new_figure
from mfinv.simulate import Box, require_box
from mfinv.survey import Survey

_SIGHTLINE = "#8fd8ff"


def comparison(
    estimate: ArrayLike,
    truth: Box,
    survey: Survey | None = None,
    *,
    x: float | None = None,
    thickness: float = 0.0,
) -> Figure:
    """Draw one slab of a box, and the same slab of its reconstruction in the same colours.

    Parameters
    ----------
    estimate : array_like
        Log density on the box's grid, such as ``posterior.mean(truth.grid)``.
    truth : Box
        The simulation that was observed.
    survey : Survey, optional
        If given, the sightline nearest the slab's middle is marked, and drawn below.
    x : float, optional
        The middle of the slab, in h⁻¹ Mpc; by default that of the box.
    thickness : float
        Log density is averaged through the slab, which is at least one cell thick.
    """
    planes = _slab(require_box(truth), x, thickness)
    estimate = finite_floats(estimate, "the map")
    if estimate.shape != truth.shape:
        raise InputError(f"the map has shape {estimate.shape}, not {truth.shape}: use truth.grid")
    images = [np.exp(field[planes].mean(axis=0)) for field in (truth.log_density, estimate)]
    colours = _density_colours(images[0])

    height = float(np.clip(5.6 * truth.size[1] / truth.size[2], 0.8, 8))
    rows = [["truth", "map"], ["data", "data"]][: 1 if survey is None else 2]
    figure = new_figure(13, height + (0.9 if survey is None else 3.0))
    panels = figure.subplot_mosaic(rows, height_ratios=[height, 1.2][: len(rows)])  # type: ignore[arg-type]
    _draw_slab(panels["truth"], truth, images[0], colours)
    _add_colour_bar(panels["map"], _draw_slab(panels["map"], truth, images[1], colours))
    source = "" if survey is None else f" from {survey.n_sightlines:,} spectra"
    panels["truth"].set_title("The simulated universe")
    panels["map"].set(title=f"Its reconstruction{source}", ylabel="", yticklabels=[])
    if survey is not None:
        middle = (truth.grid.x[planes[len(planes) // 2]], truth.size[1] / 2)
        # Being in the slab matters more than being half way up it.
        nearest = int((((survey.xy - middle) * (10, 1)) ** 2).sum(axis=1).argmin())
        panels["truth"].axhline(
            survey.xy[nearest, 1], color=_SIGHTLINE, linewidth=0.8, dashes=(6, 4)
        )
        _draw_spectrum(panels["data"], survey, nearest)
        panels["data"].set_xlim(0, truth.size[2])
    return figure


def _draw_spectrum(axes: Axes, survey: Survey, sightline: int) -> None:
    pixels = survey.pixels_of(sightline)
    axes.step(survey.z[pixels], survey.values[pixels], where="mid", color=FIT, linewidth=1)
    axes.set(xlabel=length_label("z"), ylabel=label_of(survey.quantity))
    axes.set_title("One of the spectra, taken along the dashed line", fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)


def _slab(box: Box, x: float | None, thickness: float) -> Ints:
    """The planes of a slab, in order."""
    n, side = box.shape[0], box.size[0]
    middle = side / 2 if x is None else number(x, "x", LENGTH)
    if not 0 <= middle <= side:
        raise InputError(f"x = {middle:g} is outside the box, 0 to {side:g}")
    n_planes = int(np.clip(round(non_negative(thickness, "thickness", LENGTH) * n / side), 1, n))
    return (min(int(middle * n / side), n - 1) - n_planes // 2 + np.arange(n_planes)) % n


def _density_colours(density: Floats) -> dict[str, Any]:
    """A logarithmic scale on which filaments stand out, or a linear one for weak contrasts."""
    low, high = np.quantile(density, (0.01, 0.997))
    scale = LogNorm if high > 10 * low else Normalize
    return {"cmap": "magma", "norm": scale(low, high)}


def _draw_slab(axes: Axes, box: Box, image: Floats, colours: dict[str, Any]) -> Any:
    """Draw a ``(ny, nz)`` image true to scale, with the line of sight running to the right."""
    extent = (0, box.size[2], 0, box.size[1])
    axes.set(xlabel=f"{length_label('z')}, along the line of sight", ylabel=length_label("y"))
    drawn = axes.imshow(image, origin="lower", extent=extent, interpolation="spline16", **colours)
    drawn.set_interpolation_stage("rgba")  # a spline through a halo's density would go negative
    return drawn


def _add_colour_bar(axes: Axes, image: Any) -> None:
    """A colour bar as tall as the image beside it."""
    bar = axes.figure.colorbar(
        image, cax=axes.inset_axes((1.015, 0, 0.02, 1)), label=r"density $\rho / \bar\rho$"
    )
    if isinstance(image.norm, LogNorm):
        bar.set_ticks(LogLocator(subs=(1, 3)))
        bar.minorticks_off()
    bar.ax.yaxis.set_major_formatter("{x:g}")
