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
from mfinv.io.maps._map import Map
from mfinv.sky import SkyFrame

FORMAT_VERSION = 1
_FRAME_TABLES = ("redshifts", "distances")


@dataclass(frozen=True)
class Record:
    """A map's description in JSON, and its small arrays by name."""

    description: str
    arrays: dict[str, Floats]


def record_of(map: Map) -> Record:
    """Describe a map for its file."""
    arrays = dict(zip("xyz", axes_of(map.grid), strict=True))
    if map.sightlines is not None:
        arrays["sightlines"] = map.sightlines
    frame = None if map.frame is None else dataclasses.asdict(map.frame)
    if frame:
        arrays |= {name: frame.pop(name) for name in _FRAME_TABLES}
    description = {
        "format_version": FORMAT_VERSION,
        "mfinv_version": __version__,
        "layers": list(map.layers),
        "quantity": map.quantity,
        "frame": frame,
        "settings": map.settings,
        "notes": map.notes,
    }
    return Record(json.dumps(description), arrays)


def map_of(source: Source, record: Record, layer: Callable[[str], Floats]) -> Map:
    """Rebuild a map from its record, fetching each layer by name."""
    try:
        described: Mapping[str, Any] = json.loads(record.description)
        if described["format_version"] > FORMAT_VERSION:
            raise source.error(
                f"it has map format {described['format_version']}, and this mfinv reads up to "
                f"{FORMAT_VERSION}; upgrade mfinv"
            )
        if frame := described["frame"]:
            frame = SkyFrame(**(frame | {name: record.arrays[name] for name in _FRAME_TABLES}))
        return Map(
            Grid(*(record.arrays[name] for name in "xyz")),
            {name: layer(name) for name in described["layers"]},
            described["quantity"],
            frame,
            record.arrays.get("sightlines"),
            described["settings"],
            tuple(described["notes"]),
        )
    except KeyError as missing:
        raise source.error(f"the map is truncated or damaged: it lacks {missing}") from None
    except (TypeError, ValueError) as fault:
        if isinstance(fault, InputError) and str(fault).startswith(source.name):
            raise
        raise source.error(f"the map is damaged: {fault}") from None
