"""A fitted velocity and an error band, drawn over the density of a sightline's figure."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfinv._support import Bools, Floats
from mfinv.plot._figure import ALERT, FIT, label_of, with_gaps
from mfinv.plot._spectrum import END_OF_ROW, _line
from mfinv.survey import Survey

if TYPE_CHECKING:
    from mfinv.inference import Ensemble, Posterior


def add_velocity(figure: Figure, fit: Posterior | Ensemble) -> None:
    """Give each row's last panel in :func:`spectrum`'s figure the velocity, on its right."""
    velocity = fit.on_pixels("velocity")
    for density, at, shown in _rows(figure, fit.survey):
        axes = density.twinx()
        _line(axes, at, velocity[shown], color=ALERT, linewidth=1)
        axes.set_ylabel(label_of("velocity"), color=ALERT)
        axes.set_xlim(at[0], at[-1])


def add_band(figure: Figure, survey: Survey, centre: Floats, std: Floats) -> None:
    """Shade one standard deviation either side of the log density, in the same panels."""
    for axes, at, shown in _rows(figure, survey):
        shade_band(axes, at, centre[shown], std[shown])


def shade_band(axes: Axes, at: Floats, centre: Floats, std: Floats) -> None:
    """Shade ``centre ± std``, with breaks where pixels are masked."""
    low, high = (with_gaps(at, centre + side * std) for side in (-1, 1))
    axes.fill_between(*low, high[1], color=FIT, alpha=0.25, linewidth=0)


def _rows(figure: Figure, survey: Survey) -> Iterator[tuple[Axes, Floats, Bools]]:
    """Each row's last panel, with the places and the mask of the pixels that it shows."""
    at = survey.z if survey.frame is None else survey.frame.wavelength(survey.z)
    for axes in [axes for axes in figure.axes if axes.get_gid() == END_OF_ROW]:
        low, high = axes.dataLim.intervalx
        shown = (at >= low) & (at <= high)
        yield axes, at[shown], shown
