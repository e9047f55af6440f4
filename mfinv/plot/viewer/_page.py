"""Put a scene, its script and the library that draws it into one file."""

from __future__ import annotations

import html
import importlib.util
import json
import string
from importlib import resources
from typing import TYPE_CHECKING

from mfinv._support import PathLike, atomic_path, check_writable
from mfinv.discovery import Field
from mfinv.io import Map
from mfinv.plot.viewer._scene import scene_of

if TYPE_CHECKING:
    from astropy.table import Table


def write_viewer(
    path: PathLike,
    map: Map,
    layer: str | None = None,
    *,
    galaxies: Table | None = None,
    structures: Table | None = None,
    smoothing: float | None = None,
    title: str = "mfinv map",
) -> list[str]:
    """Write a page with slices, isosurfaces and sightlines, which opens offline in any browser.

    It needs the extra ``view``. Returns the notes that the page shows, on what was thinned.

    Parameters
    ----------
    path : path-like
    map : Map
    layer : str, optional
        The one that has isosurfaces, and is shown first. The default is the mean.
    galaxies, structures : astropy.table.Table, optional
        As from ``io.read_catalogue`` and :func:`~mfinv.find_structures`.
    smoothing : float, optional
        That layer's total, in h⁻¹ Mpc. By default only its isosurfaces are smoothed, as for
        :func:`~mfinv.find_structures`.
    title : str
    """
    check_writable(path)
    if not all(importlib.util.find_spec(name) for name in ("plotly", "skimage")):
        raise ImportError(
            'the viewer needs plotly and scikit-image: in the source folder, pip install ".[view]"'
        )
    from plotly.offline import get_plotlyjs

    scene = scene_of(Field.of(map, layer), galaxies, structures, smoothing)
    files = resources.files(__package__)
    page = string.Template((files / "page.html").read_text("utf-8")).substitute(
        title=html.escape(title),
        # No "<" is left, so no name in a user's file can end the element that holds it.
        scene=json.dumps(scene, allow_nan=False).replace("<", r"\u003c"),
        plotly=get_plotlyjs(),
        script=(files / "viewer.js").read_text("utf-8"),
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, "utf-8", errors="replace")
    return list(scene["notes"])
