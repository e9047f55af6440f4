"""One sightline: its data, the fit, the residuals and the recovered field."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfinv._support import Bools, Floats, Ints, count, finite_floats
from mfinv.continuum import LEAST_TRANSMISSION, Trough, transmission_of
from mfinv.errors import InputError
from mfinv.plot._figure import (
    ALERT,
    DATA,
    FIT,
    INK,
    label_of,
    legend_entries,
    length_label,
    new_figure,
    with_gaps,
)
from mfinv.survey import Survey

if TYPE_CHECKING:
    from mfinv.inference import Posterior
    from mfinv.io import Spectrum

_PIXELS_IN_ROW, _MOST_ROWS = 2500, 6
END_OF_ROW = "end-of-row"

# In inches. Panels are placed by hand, since for 24 of them matplotlib's own layout is slower than
# the fit. The right margin has room for a velocity's axis.
_WIDTH, _LEFT, _RIGHT = 12.0, 0.85, 0.75
_TOP, _BOTTOM, _PANEL_GAP, _ROW_GAP, _LEGEND = 0.4, 0.55, 0.08, 0.4, 0.4


def spectrum(
    fit: Posterior | Survey,
    sightline: int = 0,
    *,
    span: tuple[float, float] | None = None,
    source: Spectrum | None = None,
    troughs: Sequence[Trough] = (),
    rows: int | None = None,
) -> Figure:
    """Draw a sightline's data and error and, given a posterior, its fit and residuals.

    Parameters
    ----------
    fit : Posterior or Survey
        What to draw.
    sightline : int
        Which of the survey's.
    span : (float, float), optional
        The part to show: in Å if the survey came from the sky, and otherwise in h⁻¹ Mpc.
    source : Spectrum, optional
        The sightline as it was observed, to draw above the rest with its continuum.
    troughs : list of Trough
        Those that were taken out of it, to draw there too.
    rows : int, optional
        By default one for every 2,500 pixels, up to six.
    """
    survey = fit if isinstance(fit, Survey) else fit.survey
    if source is not None and survey.frame is None:
        raise InputError("a source can be drawn only for a survey that knows its wavelengths")
    pixels, at = pixels_in_span(survey, sightline, span)

    most_rows = min(len(at), 5 * _MOST_ROWS)
    if rows is None:
        rows = min(math.ceil(len(at) / _PIXELS_IN_ROW), _MOST_ROWS)
    elif count(rows, "rows") > most_rows:
        raise InputError(f"rows must be at most {most_rows}, not {rows}")

    is_fit = not isinstance(fit, Survey)
    # A fit to deltas is itself the recovered field, which then needs no panel of its own.
    has_density = is_fit and survey.quantity in ("flux", "optical_depth")
    data_panel = 0 if source is None else 1  # its place in a row
    heights = [2.0] * data_panel + [3.0] + [1.2] * is_fit + [2.0] * has_density
    figure, grid = _stacked_panels(rows, heights, data_panel)
    limits = _limits(survey.values[pixels], survey.sigma[pixels])
    for panels, part in zip(grid, np.array_split(np.arange(len(at)), rows), strict=True):
        if source is not None:
            _draw_source(panels[0], source, troughs, at[part[0]], at[part[-1]])
        own = panels[data_panel:]
        _draw_row(own, fit, at[part], pixels[part])
        own[0].set_ylim(limits)
        panels[-1].set_gid(END_OF_ROW)
    panels[-1].set_xlabel(length_label("z") if survey.frame is None else "wavelength [Å]")
    for index in range(data_panel + 1):
        _add_legend(figure.axes[index :: len(heights)])
    if survey.n_sightlines > 1:
        title = f"Sightline {sightline % survey.n_sightlines}"
        figure.axes[data_panel].set_title(title, loc="left", y=1)
    return figure


def _stacked_panels(
    n_rows: int, heights: Sequence[float], data_panel: int
) -> tuple[Figure, list[list[Axes]]]:
    """A figure, and for each of its rows some panels that share one abscissa."""
    inches = np.tile(heights, (n_rows, 1)) * (1.0 if n_rows == 1 else 0.5)
    gaps_above = np.full(inches.shape, _PANEL_GAP)
    gaps_above[:, 0] = _ROW_GAP
    gaps_above[0, data_panel] = _LEGEND
    gaps_above[0, 0] = _TOP
    depths = np.cumsum(gaps_above + inches).reshape(inches.shape)  # of each panel's lower edge
    height = depths[-1, -1] + _BOTTOM
    figure = new_figure(_WIDTH, height)
    figure.set_layout_engine(None)
    left, width = _LEFT / _WIDTH, 1 - (_LEFT + _RIGHT) / _WIDTH
    grid = []
    for row in range(n_rows):
        panels: list[Axes] = []
        for depth, size in zip(depths[row], inches[row], strict=True):
            place = (left, 1 - depth / height, width, size / height)
            axes = figure.add_axes(place, sharex=panels[0] if panels else None)
            axes.xaxis.set_visible(len(panels) == len(heights) - 1)
            axes.locator_params("y", nbins=max(2, round(2 * size)))
            # Given places spare matplotlib from measuring every tick's label.
            axes.yaxis.set_label_coords(-0.05, 0.5)
            axes.set_title("", y=1)
            panels.append(axes)
        grid.append(panels)
    return figure, grid


def _draw_row(panels: Sequence[Axes], fit: Posterior | Survey, at: Floats, pixels: Ints) -> None:
    survey = fit if isinstance(fit, Survey) else fit.survey
    values, sigma = survey.values[pixels], survey.sigma[pixels]
    _line(panels[0], at, values, color=DATA, linewidth=0.7, drawstyle="steps-mid", label="data")
    _line(panels[0], at, sigma, color=ALERT, linewidth=0.5, label="error")
    panels[0].set_ylabel(label_of(survey.quantity))
    if not isinstance(fit, Survey):
        fitted = (fit.prediction + fit.shared_noise)[pixels]
        _line(panels[0], at, fitted, color=FIT, linewidth=1, label="fit")
        aside = fit.outliers[pixels]
        if aside.any():
            panels[0].plot(at[aside], values[aside], "x", color=INK, ms=3, label="set aside")
        _draw_residuals(panels[1], at, fit.residuals[pixels])
        if len(panels) > 2:
            _draw_density(panels[2], at, fit.on_pixels()[pixels], aside)
    panels[0].margins(x=0)


def _add_legend(panels: Sequence[Axes]) -> None:
    """One legend for the same panel of every row, above the first."""
    entries = legend_entries(panels)
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 4}
    panels[0].legend(entries.values(), entries, frameon=False, **place)


def _draw_source(
    axes: Axes, source: Spectrum, troughs: Sequence[Trough], low: float, high: float
) -> None:
    at, continuum = source.wavelength, 1.0 if source.continuum is None else source.continuum
    passed = transmission_of(troughs, at)
    # The panel runs on to the next clear pixel each way, so that a trough at either end is shown.
    clear = at[passed >= LEAST_TRANSMISSION]
    before = clear[clear < low * (1 - 1e-9)].max(initial=0)
    after = clear[clear > high * (1 + 1e-9)].min(initial=np.inf)
    shown = (at > before) & (at < after)
    at, flux, passed = at[shown], source.flux[shown], passed[shown]
    continuum = np.broadcast_to(continuum, shown.shape)[shown]
    _line(axes, at, flux, color=DATA, linewidth=0.5, label="observed")
    _line(axes, at, continuum, color=FIT, linewidth=1.2, label="continuum")
    if passed.min() < 0.99:
        _line(axes, at, continuum * passed, color=ALERT, linewidth=1.2, label="with troughs")
        _shade(axes, at, passed < LEAST_TRANSMISSION, label="dropped")
    top = np.nanmax(continuum)
    axes.set(ylabel="flux", ylim=(-0.1 * top, 1.25 * top), xmargin=0)


def _draw_density(axes: Axes, at: Floats, field: Floats, aside: Bools) -> None:
    """The wings of a line that was set aside can still leave a false peak, so it is marked."""
    _line(axes, at, field, color=FIT, linewidth=1)
    if aside.any():
        _shade(axes, at, np.convolve(aside, np.ones(3))[1:-1] > 0)
        axes.plot(at[aside], field[aside], "x", color=INK, ms=3)
    axes.set_ylabel(label_of("log_density"))


def _shade(axes: Axes, at: Floats, where: Bools, label: str | None = None) -> None:
    style: dict[str, Any] = {"color": ALERT, "alpha": 0.15, "linewidth": 0, "label": label}
    axes.fill_between(at, 0, 1, where=where.tolist(), transform=axes.get_xaxis_transform(), **style)


def pixels_in_span(
    survey: Survey, sightline: int, span: tuple[float, float] | None
) -> tuple[Ints, Floats]:
    """Which of a sightline's pixels to draw, and their wavelengths if known, or else their z."""
    pixels = np.arange(survey.n_pixels)[survey.pixels_of(sightline)]
    at = survey.z[pixels] if survey.frame is None else survey.frame.wavelength(survey.z[pixels])
    if span is not None:
        low, high = finite_floats(span, "span", "Mpc/h" if survey.frame is None else "Angstrom")
        shown = (at >= low) & (at <= high)
        if not shown.any():
            raise InputError(f"span holds no pixel: the sightline covers {at[0]:g} to {at[-1]:g}")
        pixels, at = pixels[shown], at[shown]
    return pixels, at


def _draw_residuals(axes: Axes, at: Floats, residuals: Floats) -> None:
    axes.axhspan(-1, 1, color=FIT, alpha=0.15, linewidth=0)
    axes.plot(at, residuals.clip(-5, 5), ".", color=INK, markersize=2, rasterized=len(at) > 5000)
    axes.set(ylabel=r"residual [$\sigma$]", ylim=(-5.3, 5.3))


def _line(axes: Axes, at: Floats, values: Floats, **style: Any) -> None:
    """Plot a line that breaks where pixels are masked."""
    axes.plot(*with_gaps(at, values), **style)


def _limits(values: Floats, sigma: Floats) -> tuple[float, float]:
    """The range of the data, less the pixels that are nearly all noise."""
    quiet = values[sigma <= 3 * np.median(sigma)]
    low, high = min(float(quiet.min()), 0), max(float(quiet.max()), float(np.median(sigma)))
    margin = 0.06 * (high - low) or 1.0
    return low - margin, high + margin
