"""A fitted velocity, drawn over the density of a sightline's figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from mfinv.plot._figure import ALERT, label_of
from mfinv.plot._spectrum import END_OF_ROW, _line

if TYPE_CHECKING:
    from mfinv.inference import Posterior


def add_velocity(figure: Figure, fit: Posterior) -> None:
    """Give each row's last panel in :func:`spectrum`'s figure the velocity, on its right."""
    survey, velocity = fit.survey, fit.on_pixels("velocity")
    at = survey.z if survey.frame is None else survey.frame.wavelength(survey.z)
    for density in [axes for axes in figure.axes if axes.get_gid() == END_OF_ROW]:
        low, high = density.dataLim.intervalx
        shown, axes = (at >= low) & (at <= high), density.twinx()
        _line(axes, at[shown], velocity[shown], color=ALERT, linewidth=1)
        axes.set_ylabel(label_of("velocity"), color=ALERT)
        axes.set_xlim(low, high)
