"""More of one sightline: its velocity, its error band, and what an ensemble found along it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfinv._support import Bools, Floats
from mfinv.plot._figure import ALERT, DATA, FIT, label_of, length_label, new_figure, with_gaps
from mfinv.plot._spectrum import END_OF_ROW, _line, pixels_in_span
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
        _shade_band(axes, at, centre[shown], std[shown])


def _shade_band(axes: Axes, at: Floats, centre: Floats, std: Floats) -> None:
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


def sampled_sightline(
    ensemble: Ensemble, sightline: int = 0, span: tuple[float, float] | None = None
) -> Figure:
    """Draw a sightline's data, and under them each field's mean and standard deviation."""
    survey = ensemble.survey
    pixels, at = pixels_in_span(survey, sightline, span)
    points, n_panels = survey.points[pixels], 1 + len(ensemble.fields)
    figure = new_figure(12, 1 + 2 * n_panels)
    top, *panels = figure.subplots(n_panels, sharex=True)
    _line(top, at, survey.values[pixels], color=DATA, drawstyle="steps-mid", label="data")
    _line(top, at, survey.sigma[pixels], color=ALERT, linewidth=0.5, label="error")
    top.set(ylabel=label_of(survey.quantity), xmargin=0)
    top.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    for axes, field in zip(panels, ensemble.fields, strict=True):
        mean = ensemble.mean(points, field)
        _line(axes, at, mean, color=FIT, linewidth=1)
        _shade_band(axes, at, mean, ensemble.std(points, field))
        # A linear model's field is whatever its data are.
        is_data = field == "log_density" and survey.quantity not in ("flux", "optical_depth")
        axes.set(ylabel=label_of(survey.quantity if is_data else field), xmargin=0)
    panels[-1].set_xlabel(length_label("z") if survey.frame is None else "wavelength [Å]")
    title = f"Sightline {sightline % survey.n_sightlines}: mean and standard deviation"
    top.set_title(title if ensemble.converged else f"{title} (not converged)", loc="left")
    return figure
