"""An ensemble: how its chains moved, and what they found along one sightline."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from mfinv.errors import InputError
from mfinv.plot._figure import ALERT, DATA, FIT, label_of, length_label, new_figure
from mfinv.plot._spectrum import _line, pixels_in_span
from mfinv.plot._traces import shade_band

if TYPE_CHECKING:
    from mfinv.inference import Ensemble

_COLUMNS = 3


def chains(ensemble: Ensemble) -> Figure:
    """Draw each of ``ensemble.traces``, with a colour for each chain.

    Chains that have converged wander over the same range, and neither drift nor keep apart.
    """
    if not (traces := ensemble.traces):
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
        shade_band(axes, at, mean, ensemble.std(points, field))
        # A linear model's field is whatever its data are.
        is_data = field == "log_density" and survey.quantity not in ("flux", "optical_depth")
        axes.set(ylabel=label_of(survey.quantity if is_data else field), xmargin=0)
    panels[-1].set_xlabel(length_label("z") if survey.frame is None else "wavelength [Å]")
    title = f"Sightline {sightline % survey.n_sightlines}: mean and standard deviation"
    top.set_title(title if ensemble.converged else f"{title} (not converged)", loc="left")
    return figure
