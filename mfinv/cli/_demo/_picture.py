"""The demo's picture: the truth beside each map, and one of the spectra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mfinv._support import Floats
from mfinv.cli._demo._maps import SMOOTHING, Maps
from mfinv.cli._demo._mock import MEAN_FLUX
from mfinv.survey import Survey

_NIGHT, _PALE, _GREY, _GOLD = "#0b0e1a", "#e8ecf4", "#8a93a8", "#ffc857"
_STYLE: dict[Any, Any] = {
    **dict.fromkeys(["figure.facecolor", "axes.facecolor"], _NIGHT),
    **dict.fromkeys(["text.color", "axes.labelcolor"], _PALE),
    **dict.fromkeys(["axes.edgecolor", "xtick.color", "ytick.color"], _GREY),
    "axes.linewidth": 0.5,
}
_GLOW = LinearSegmentedColormap.from_list(
    "glow", ["#ffffff", "#b5f2e6", "#3fbfcf", "#2574b0", "#1a2c6b", "#05060f"]
)
_UNIT = r"$h^{-1}$ Mpc"
_THICKNESS = 4  # of the slab that is shown, in voxels


def side_by_side(truth: Maps, maps: Sequence[Maps], survey: Survey, title: str) -> Figure:
    """A column for the truth and for each map, with the flux above and the matter below."""
    with pyplot.rc_context(_STYLE):
        figure = pyplot.figure(figsize=(13, 8.3), layout=ConstrainedLayoutEngine(h_pad=0.08))
        figure.suptitle(f"A simulated survey of {title}", color=_GREY)
        layout = figure.add_gridspec(3, 1 + len(maps), height_ratios=[1, 1, 0.42])
        rows = [[figure.add_subplot(layout[i, j]) for j in range(1 + len(maps))] for i in (0, 1)]
        fluxes = [_slab(each.delta) for each in (truth, *maps)]
        densities = [np.exp(_slab(each.log_density)) for each in (truth, *maps)]
        _draw_row(rows[0], fluxes, _GLOW, Normalize, "flux contrast (bright gas absorbs)")
        _draw_row(
            rows[1], densities, "magma", LogNorm, f"density, smoothed by {SMOOTHING:g} {_UNIT}"
        )
        for axes, each in zip(rows[0], (truth, *maps), strict=True):
            axes.set_title(each.name, fontsize="x-large")
            axes.tick_params(labelbottom=False)
        for column, each in enumerate(maps, 1):
            for row, r in zip(rows, each.correlations(truth), strict=True):
                _stamp(row[column], f"correlation {r:.2f}")

        middle = np.array(truth.delta.shape[:2]) / 2
        sightline = int(np.linalg.norm(survey.xy - middle, axis=1).argmin())
        rows[0][0].axhline(survey.xy[sightline, 1], color=_GOLD, linewidth=0.8, dashes=(6, 5))
        _draw_spectrum(figure.add_subplot(layout[2, :]), survey, sightline, truth)
    return figure


def _slab(field: Floats) -> Floats:
    first = (len(field) - _THICKNESS) // 2
    return np.asarray(field[first : first + _THICKNESS].mean(axis=0))


def _draw_row(
    row: Sequence[Axes],
    images: Sequence[Floats],
    colours: LinearSegmentedColormap | str,
    scale: type[Normalize],
    label: str,
) -> None:
    """All on the scale of the first, with the line of sight running to the right."""
    norm, (ny, nz) = scale(*np.quantile(images[0], (0.002, 0.998))), images[0].shape
    for axes, image in zip(row, images, strict=True):
        drawn = axes.imshow(
            image, colours, norm, origin="lower", extent=(0, nz, 0, ny), interpolation="spline16"
        )
        axes.tick_params(labelleft=axes is row[0])
    row[0].set_ylabel(f"across the sky [{_UNIT}]")
    bar = row[-1].figure.colorbar(drawn, cax=row[-1].inset_axes((1.02, 0, 0.03, 1)), label=label)
    bar.ax.yaxis.set_major_formatter("{x:g}")
    if scale is LogNorm:
        bar.set_ticks([tick for tick in (0.25, 0.5, 1, 2, 4) if 0 <= norm(tick) <= 1])
        bar.minorticks_off()


def _stamp(axes: Axes, text: str) -> None:
    plate = {"facecolor": _NIGHT, "alpha": 0.7, "linewidth": 0, "boxstyle": "round,pad=0.35"}
    axes.text(0.965, 0.05, text, transform=axes.transAxes, ha="right", size="large", bbox=plate)


def _draw_spectrum(axes: Axes, survey: Survey, sightline: int, truth: Maps) -> None:
    pixels, (i, j) = survey.pixels_of(sightline), survey.xy[sightline].astype(int)
    z, observed, true = survey.z[pixels], survey.values[pixels], truth.delta[i, j]
    axes.fill_between(z, MEAN_FLUX * (1 + true), 1, color="#2574b0", lw=0, label="true absorption")
    label = "the spectrum along the dashed line"
    axes.step(z, MEAN_FLUX * (1 + observed), where="mid", color=_GOLD, linewidth=1, label=label)
    axes.set(xlabel=f"along the line of sight [{_UNIT}]", ylabel="flux", xlim=(0, len(z)))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.9), ncols=2, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
