"""A fitted velocity, drawn over the density of a sightline's figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from mfinv.plot._figure import ALERT, label_of
from mfinv.plot._spectrum import _line

if TYPE_CHECKING:
    from mfinv.inference import Posterior


def add_velocity(figure: Figure, fit: Posterior) -> None:
    """Give the last panel of :func:`spectrum`'s figure the velocity, on an axis at its right."""
    survey, density = fit.survey, figure.axes[-1]
    at = survey.z if survey.frame is None else survey.frame.wavelength(survey.z)
    low, high = figure.axes[0].dataLim.intervalx
    shown, axes = (at >= low) & (at <= high), density.twinx()
    _line(axes, at[shown], fit.on_pixels("velocity")[shown], color=ALERT, linewidth=1)
    axes.set_ylabel(label_of("velocity"), color=ALERT)
    axes.set_xlim(low, high)
