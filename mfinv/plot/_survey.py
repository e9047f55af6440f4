"""A survey before it is mapped: where its sightlines are, and how their continua were fitted."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from mfinv._support import row_of_each
from mfinv.continuum.survey import Continua, NoiseCheck
from mfinv.io.archive import Deltas
from mfinv.plot._figure import (
    ALERT,
    DATA,
    FIT,
    INK,
    add_redshift_axis,
    label_of,
    length_label,
    new_figure,
    with_gaps,
)
from mfinv.survey import Survey

_QUANTILES = (1.0, 0.75, 0.5, 0.15)  # of signal-to-noise ratio, at which fits are shown
_MOST_DOTS = 3000
_OBSERVED = "observed wavelength [Å]"


def coverage(survey: Survey) -> Figure:
    """Draw the sightlines, coloured by their noise, and how many of them reach each depth.

    Parameters
    ----------
    survey : Survey
        As from :func:`~mfinv.read`.
    """
    figure = new_figure(12, 5)
    sky, depth = figure.subplots(1, 2, width_ratios=(3, 2))
    _draw_positions(figure, sky, survey)
    first, last = survey.z[survey.offsets[:-1]], survey.z[survey.offsets[1:] - 1]
    ends = np.concatenate([first, last])
    order = np.argsort(ends, kind="stable")
    crossing = np.cumsum(np.repeat([1, -1], survey.n_sightlines)[order])
    depth.fill_between(ends[order], crossing, step="post", color=FIT, alpha=0.7, linewidth=0)
    depth.set(xlabel=length_label("z"), ylabel="sightlines", ylim=(0, None))
    if survey.frame is not None:
        add_redshift_axis(depth, survey.frame)
    figure.suptitle(f"{survey.n_sightlines:,} sightlines, {survey.n_pixels:,} pixels")
    return figure


def _draw_positions(figure: Figure, axes: Axes, survey: Survey) -> None:
    frame, (right, up) = survey.frame, survey.xy.T
    if frame is None or frame.ra is None:
        axes.set(xlabel=length_label("x"), ylabel=length_label("y"))
        axes.set_aspect("equal", adjustable="datalim")
    else:
        right, up = frame.ra_dec(survey.xy).T
        right = (right - frame.ra + 180) % 360 + frame.ra - 180  # unbroken across RA = 0
        axes.xaxis.set_major_formatter(lambda ra, _: f"{round(ra, 6) % 360:g}")
        axes.set(xlabel="RA [deg]", ylabel="Dec [deg]")
        axes.invert_xaxis()
    # The geometric mean, because a few very noisy pixels should not colour their sightline.
    log_sigma = np.log(np.maximum(survey.sigma, 1e-6))
    noise = np.exp(np.add.reduceat(log_sigma, survey.offsets[:-1]) / np.diff(survey.offsets))
    scale = LogNorm(noise.min() / 1.1, noise.max() * 1.1)
    size = np.clip(6000 / survey.n_sightlines, 1, 30)
    dots = axes.scatter(right, up, size, noise, norm=scale, linewidths=0, rasterized=size < 3)
    bar = figure.colorbar(dots, label=f"typical error of {label_of(survey.quantity)}")
    bar.ax.yaxis.set_major_formatter("{x:g}")
    bar.ax.yaxis.set_minor_formatter(_PlainLog(minor_thresholds=(2, 0.5)))


class _PlainLog(LogFormatter):
    """Labels the ticks that matplotlib would, as 0.2 rather than 2e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def continua(deltas: Deltas) -> Figure:
    """Draw what was learned from a survey's raw spectra."""
    figure, fit = new_figure(14, 9), deltas.fit
    rows = figure.add_gridspec(2, 1, height_ratios=(2, 3))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    shape, shared, scatter, factor = top.subplots(1, 4, width_ratios=(3, 3, 2, 2))
    _draw_shape(shape, fit)
    _draw_calibration(shared, fit)
    _draw_noise(scatter, factor, fit.noise)
    quality = np.bincount(row_of_each(fit.offsets), 1 / fit.variance)
    order = np.flatnonzero(quality)[np.argsort(quality[quality > 0])]
    ranks = dict.fromkeys(round(q * (len(order) - 1)) for q in _QUANTILES if len(order))
    for place, rank in enumerate(ranks, 1):
        _draw_fit(bottom.add_subplot(2, 2, place), deltas, order[rank])
    return figure


def _draw_shape(axes: Axes, fit: Continua) -> None:
    known = np.isfinite(fit.mean_shape)
    template = fit.template / fit.template[known].mean()
    axes.plot(fit.rest, template, color=DATA, linestyle="--", label="published quasar lines")
    axes.plot(fit.rest, fit.mean_shape / fit.mean_shape[known].mean(), color=FIT, label="fitted")
    axes.set(title="Mean continuum", xlabel="wavelength at the source [Å]", ylabel="relative flux")
    axes.legend(frameon=False)


def _draw_calibration(axes: Axes, fit: Continua) -> None:
    axes.plot(fit.observed, fit.stack, color=DATA, linewidth=0.5, label="mean of all")
    axes.plot(fit.observed, fit.calibration, color=FIT, label="removed")
    limit = max(2 * np.nanquantile(np.abs(fit.stack), 0.9), 1.3 * np.abs(fit.calibration).max())
    axes.set(title="What the spectra share", xlabel=_OBSERVED, ylabel=r"$\delta_F$")
    axes.set_ylim(-limit, limit)
    axes.legend(frameon=False, loc="upper left", ncols=2)


def _draw_noise(scatter: Axes, factor: Axes, noise: NoiseCheck) -> None:
    some = slice(None, None, len(noise.stated) // _MOST_DOTS + 1)
    stated, seen = np.sqrt(noise.stated[some]), np.sqrt(noise.seen[some])
    scatter.loglog(stated, seen, ".", color=DATA, markersize=3)
    ends = np.array([stated.min() / 1.5, stated.max() * 1.5])
    scatter.plot(ends, ends, color=INK, linewidth=0.8, label="equal")
    scatter.set(title="Noise check", xlabel=r"pipeline's error of $\delta_F$")
    scatter.set(ylabel="scatter, with some forest")
    for axis in (scatter.xaxis, scatter.yaxis):
        axis.set_major_formatter("{x:g}")
        # Of the minor ticks, only 0.3, 3 and so on are labelled.
        axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] == "3" else "")
    scatter.legend(frameon=False)
    on_sigma = np.sqrt(noise.factor)
    factor.errorbar(noise.wavelength, on_sigma, noise.error / (2 * on_sigma), fmt="o-", color=FIT)
    factor.axhline(1, color=INK, linewidth=0.8)
    if np.isfinite(noise.on_red_side):
        red = np.sqrt(noise.on_red_side)
        factor.axhline(red, color=ALERT, linestyle="--", label="redward of Lyα")
        factor.legend(frameon=False)
    factor.set(title="Factor put on the noise", xlabel=_OBSERVED)


def _draw_fit(axes: Axes, deltas: Deltas, row: int) -> None:
    fit, own = deltas.fit, deltas.fit.pixels_of(row)
    at, expected = fit.wavelength[own], fit.expected[own]
    flux, sigma = expected * (1 + fit.delta[own]), expected * np.sqrt(fit.variance[own])
    axes.plot(*with_gaps(at, flux), color=DATA, linewidth=0.6, label="flux")
    axes.plot(*with_gaps(at, sigma), color=ALERT, linewidth=0.6, label="error")
    axes.plot(*with_gaps(at, expected), color=FIT, label="continuum × mean flux")
    name = f"{deltas.numbers[row]}, " if deltas.numbers[row] >= 0 else ""
    axes.set(title=f"{name}redshift {deltas.redshifts[row]:.3f}", xlabel=_OBSERVED, ylabel="flux")
    axes.set_ylim(min(0, np.quantile(flux, 0.01)), 1.35 * np.quantile(flux, 0.99))
    axes.legend(frameon=False, loc="upper right", ncols=3)
