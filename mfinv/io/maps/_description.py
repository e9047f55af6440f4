"""Everything in a map but its layers, as the text and arrays that FITS and HDF5 both store."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mfinv._support import Floats
from mfinv._version import __version__
from mfinv.errors import InputError
from mfinv.grid import Grid, axes_of
from mfinv.io.formats import Source
from mfinv.io.maps._map import ALMOST_NOTHING, Map
from mfinv.sky import SkyFrame

FORMAT_VERSION = 1
_FRAME_TABLES = ("redshifts", "distances")


@dataclass(frozen=True)
class Description:
    """A map's text in JSON, and the arrays that are not layers, by name."""

    text: str
    arrays: dict[str, Floats]


def description_of(map: Map) -> Description:
    """Describe a map for its file."""
    arrays = dict(zip("xyz", axes_of(map.grid), strict=True))
    for name in ("sightlines", "determined", "tracers"):
        if getattr(map, name) is not None:
            arrays[name] = getattr(map, name)
    frame = None if map.frame is None else dataclasses.asdict(map.frame)
    if frame:
        arrays |= {name: frame.pop(name) for name in _FRAME_TABLES}
    described = {
        "format_version": FORMAT_VERSION,
        "mfinv_version": __version__,
        "layers": list(map.layers),
        "quantity": map.quantity,
        "frame": frame,
        "settings": map.settings,
        "notes": map.notes,
        "warnings": map.warnings,
    }
    return Description(json.dumps(described), arrays)


def map_of(source: Source, description: Description, layer: Callable[[str], Floats]) -> Map:
    """Rebuild a map from its description, fetching each layer by name."""
    try:
        described: Mapping[str, Any] = json.loads(description.text)
        if described["format_version"] > FORMAT_VERSION:
            raise source.error(
                f"it has map format {described['format_version']}, and this mfinv reads up to "
                f"{FORMAT_VERSION}; upgrade mfinv"
            )
        arrays, frame, settings = description.arrays, described["frame"], described["settings"]
        if frame:
            frame = SkyFrame(**(frame | {name: arrays[name] for name in _FRAME_TABLES}))
        return Map(
            Grid(*(arrays[name] for name in "xyz")),
            {name: layer(name) for name in described["layers"]},
            described["quantity"],
            frame,
            arrays.get("sightlines"),
            settings,
            tuple(described["notes"]),
            described["warnings"] if "warnings" in described else _warnings_implied_by(settings),
            arrays.get("determined"),
            arrays.get("tracers"),
        )
    except KeyError as missing:
        raise source.error(f"the map is truncated or damaged: it lacks {missing}") from None
    except (TypeError, ValueError) as fault:
        if isinstance(fault, InputError) and str(fault).startswith(source.name):
            raise
        raise source.error(f"the map is damaged: {fault}") from None


def _warnings_implied_by(settings: dict[str, Any]) -> tuple[str, ...]:
    """For a file that lists no warnings, those that its settings show."""
    texts = []
    if settings.get("converged") is False:
        texts.append(str(settings.get("sampling", "the fit did not converge")))
    share = settings.get("determined")
    if isinstance(share, float) and share < ALMOST_NOTHING:
        texts.append(f"the data determine almost nothing, {100 * share:.2g}% of the variance")
    return tuple(texts)
