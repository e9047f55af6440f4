"""Maps and their files."""

from mfinv.io.maps._map import (
    ALMOST_NOTHING,
    Layer,
    Map,
    Setting,
    quantity_of,
    recording_warnings,
    repeat_warnings,
)
from mfinv.io.maps._map_files import (
    product_of,
    read_map,
    require_room,
    write_dachshund_map,
    write_map,
    writer_for,
)

__all__ = [
    "ALMOST_NOTHING",
    "Layer",
    "Map",
    "Setting",
    "product_of",
    "quantity_of",
    "read_map",
    "recording_warnings",
    "repeat_warnings",
    "require_room",
    "write_dachshund_map",
    "write_map",
    "writer_for",
]
