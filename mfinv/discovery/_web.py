"""The cosmic web of a map, as more layers of it."""

import dataclasses
import threading

import numpy as np

from mfinv._support import Floats, Ints, Progress, number
from mfinv.analysis.structures import WEB_TYPES, Tides
from mfinv.discovery._field import Field
from mfinv.io import Map
from mfinv.io.maps import Setting
from mfinv.parallel import in_parallel

WEB_THRESHOLD = 0.2
_PADDING = 10  # smoothing lengths


def cosmic_web(
    map: Map,
    layer: str | None = None,
    *,
    smoothing: float | None = None,
    threshold: float = WEB_THRESHOLD,
) -> Map:
    """Classify each voxel by the number of axes along which gravity squeezes it.

    Parameters
    ----------
    map : Map
    layer : str, optional
        The default is the map's matter, if it has any, and otherwise its mean.
    smoothing : float, optional
        As for :func:`find_structures`.
    threshold : float
        An axis counts if the tidal tensor's eigenvalue exceeds this, in units of the smoothed
        field's rms. The default leaves a fifth of a Gaussian field in voids.

    Returns
    -------
    Map
        With the layer ``"web"``: 0 in voids, 1 in sheets, 2 in filaments, 3 in nodes, and NaN
        outside the survey. With samples there are also ``"void_probability"``,
        ``"sheet_probability"``, ``"filament_probability"`` and ``"node_probability"``, and
        ``"web"`` is the likeliest type.
    """
    field, threshold = _source(map, layer), number(threshold, "the option 'threshold'")
    sign, length = field.sign, field.chosen_smoothing(smoothing)
    volume = field.volume(length)
    tides = Tides(map.grid.shape, volume.steps, _PADDING * max(length, *volume.steps))

    def classify(values: Floats) -> Ints:
        departure, _ = volume.departure(values)
        return tides.types(departure * (sign / (volume.rms(departure) or 1)), threshold)

    if (samples := field.samples) is None:
        layers = {"web": classify(field.values).astype(float)}
    else:
        votes, lock = np.zeros((len(WEB_TYPES), *map.grid.shape)), threading.Lock()

        def vote(index: int, _: int) -> None:
            chosen = np.equal.outer(range(len(WEB_TYPES)), classify(samples[index]))
            with lock:
                np.add(votes, chosen, out=votes)
            progress.advance()

        with Progress("classifying", len(samples), "sample") as progress:
            in_parallel(vote, len(samples), np.inf)
        layers = {"web": votes.argmax(axis=0).astype(float)} | {
            f"{name}_probability": share / len(samples)
            for name, share in zip(WEB_TYPES, votes, strict=True)
        }
    for values in layers.values():
        values[~volume.surveyed] = np.nan
    stale = [f"{name}_probability" for name in WEB_TYPES]
    kept = {name: values for name, values in map.layers.items() if name not in stale}
    settings: dict[str, Setting] = {
        "web_layer": field.name,
        "web_smoothing": length,
        "web_threshold": threshold,
    }
    return dataclasses.replace(map, layers=kept | layers, settings={**map.settings, **settings})


def _source(map: Map, layer: str | None) -> Field:
    """The layer asked for, or else the matter, unless only the flux has samples."""
    named = Field.of(map, layer)
    matter = Field.of_matter(map) if layer is None else None
    if matter is None or (matter.samples is None and named.samples is not None):
        return named
    return matter
