"""Maps and their files."""

from mfinv.io.maps._map import Layer, Map, Setting
from mfinv.io.maps._map_files import (
    product_of,
    read_map,
    require_room,
    write_dachshund_map,
    write_map,
    writer_for,
)

__all__ = [
    "Layer",
    "Map",
    "Setting",
    "product_of",
    "read_map",
    "require_room",
    "write_dachshund_map",
    "write_map",
    "writer_for",
]
