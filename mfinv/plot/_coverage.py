"""Where a survey's sightlines are, on the sky and in depth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from mfinv.plot._figure import FIT, add_redshift_axis, label_of, length_label, new_figure
from mfinv.survey import Survey


def coverage(survey: Survey) -> Figure:
    """Draw the sightlines, coloured by their noise, and how many of them reach each depth."""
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
