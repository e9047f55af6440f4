"""What all figures share: labels, colours and saving."""

import io
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from mfinv._support import Floats, PathLike, atomic_path, check_writable
from mfinv.errors import InputError
from mfinv.sky import SkyFrame

LENGTH_UNIT = r"$h^{-1}$ Mpc"
INK, DATA, FIT, ALERT = "0.15", "0.55", "#0b62a4", "#d1495b"

_GAP = 3.0  # in pixels: no line is drawn across more
_LETTERS_AN_INCH, _LINE_HEIGHT = 12, 0.18  # of a warning's text; the second is in inches
_MOST_WARNING_LINES = 12

_LABELS = {
    "delta": r"flux contrast $\delta_F$",
    "flux": "transmitted flux",
    "optical_depth": r"optical depth $\tau$",
    "log_density": r"$\ln\,(\rho / \bar\rho)$",
    "matter": r"linear density contrast $\delta_m$",
    "density": r"density $\rho / \bar\rho$",
    "initial": r"initial linear contrast $\delta_L$",
    "velocity": "peculiar velocity [km/s]",
    "web": "the cosmic web",
    "temperature": "temperature [K]",
}


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure whole or not at all, and close it.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        Any figure.
    path : path-like
        Its suffix gives the format, such as ``.png``, ``.pdf`` or ``.svg``.
    """
    try:
        # Drawn in memory, since each of matplotlib's writers fails on a full disk in its own way.
        content, kind = io.BytesIO(), picture_format(path)
        quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        figure.savefig(content, format=kind, dpi=130, **quick)
        with atomic_path(path) as scratch:
            scratch.write_bytes(content.getbuffer())
    finally:
        pyplot.close(figure)


def picture_format(path: PathLike) -> str:
    """The format for a path. Call it before long work, to refuse a bad path early."""
    check_writable(path)
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot write {path}: a picture's name must end in .png, .pdf or .svg")
    return kind


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, with its size in inches."""
    return pyplot.figure(figsize=(width, height), layout="constrained")


def add_warnings(figure: Figure, texts: Sequence[str]) -> None:
    """Write warnings in red above a figure's title, making the figure taller to hold them."""
    width, height = figure.get_size_inches()
    letters = int(_LETTERS_AN_INCH * width)
    lines = [line for text in texts for line in textwrap.wrap(f"Warning: {text}", letters)]
    if len(lines) > _MOST_WARNING_LINES:
        lines[_MOST_WARNING_LINES - 1 :] = ["... and more, which mfinv info lists"]
    if lines:
        figure.set_size_inches(width, height + _LINE_HEIGHT * len(lines))
        title = figure.get_suptitle()
        # The layout makes room only for the title, so blank lines in that hold the place.
        figure.suptitle("\n" * len(lines) + title)
        figure.text(
            0.5, 0.995, "\n".join(lines), color=ALERT, ha="center", va="top", parse_math=False
        )


def label_of(quantity: str) -> str:
    """An axis label for a quantity or a layer."""
    return _LABELS.get(quantity) or quantity.replace("_", " ").replace("$", r"\$")


def words_for(quantity: str) -> str:
    """The same in plain words, which hold nothing that a browser would take for a tag."""
    if quantity.endswith("_std"):
        return f"error of {words_for(quantity.removesuffix('_std'))}"
    words = re.sub(r" ?\$.*\$", "", _LABELS.get(quantity, ""))
    return words or re.sub(r"[\W_]+", " ", quantity)


def colours_of(quantity: str) -> str:
    """A scale on which dense gas is red: it absorbs, so its flux contrast is negative."""
    return "RdBu" if quantity in ("delta", "flux") else "RdBu_r"


def length_label(axis: str) -> str:
    """The label of the x, y or z axis."""
    return f"${axis}$ [{LENGTH_UNIT}]"


def cell_edges(centres: Floats, lone_width: float = 1.0) -> Floats:
    """The edges of the cells around rising centres. A single cell is ``lone_width`` wide."""
    steps = np.diff(centres) if len(centres) > 1 else np.array([lone_width])
    return np.concatenate(
        [centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2]
    )


def with_gaps(at: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Points with NaN inserted where pixels are masked, so that a line through them breaks."""
    steps = np.diff(at)
    gaps = np.flatnonzero(steps > _GAP * (np.median(steps) if len(steps) else 0)) + 1
    return np.insert(at, gaps, np.nan), np.insert(values, gaps, np.nan)


def legend_entries(panels: Iterable[Axes]) -> dict[str, Artist]:
    """One artist for each label in any of the panels."""
    return {
        label: artist
        for axes in panels
        for artist, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }


def add_redshift_axis(axes: Axes, frame: SkyFrame) -> None:
    """Mark redshift along the top of axes whose abscissa is ``z``."""
    # Matplotlib tries the functions far outside the view, where the frame would refuse.
    ends = frame.redshifts[[0, -1]]
    forward = _clipped(frame.redshift, frame.z(ends))
    top = axes.secondary_xaxis("top", functions=(forward, _clipped(frame.z, ends)))
    top.set_xlabel("redshift")


def _clipped(function: Callable[[Any], Floats], ends: Floats) -> Callable[[Any], Floats]:
    return lambda values: function(values.clip(*ends))
