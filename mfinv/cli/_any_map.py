"""The arguments of every command that reads a map, whatever wrote it."""

import argparse
from typing import Any

from mfinv._support import expanded
from mfinv.cli._reading import report
from mfinv.errors import InputError, option
from mfinv.io import Map, read_bare_map, read_catalogue, read_map
from mfinv.io.formats import open_source
from mfinv.io.maps import product_of

_OF_BARE_MAPS = "dachshund", "shape", "size"


def add_map_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the map, and the options that give the grid of one that is only an array."""
    parser.add_argument(
        "map", metavar="FILE", help="the map: mfinv's, dachshund's or its .cfg, or a bare array"
    )
    bare = parser.add_argument_group("a map that is only an array")
    bare.add_argument(
        "--dachshund", metavar="FILE", help="its configuration (default: the .cfg beside it)"
    )
    bare.add_argument("--shape", nargs=3, type=int, metavar=("NX", "NY", "NZ"), help="in voxels")
    bare.add_argument("--size", nargs=3, type=float, metavar=("LX", "LY", "LZ"), help="in Mpc/h")


def add_field_arguments(parser: argparse.ArgumentParser, layer: str, smoothing: str) -> None:
    """Add the choice of a layer and of its smoothing, given their defaults in words."""
    parser.add_argument("--layer", metavar="NAME", help=f"(default: {layer})")
    parser.add_argument(
        "--smooth-map",
        dest="smoothing",
        type=float,
        metavar="L",
        help=f"the total sigma of a Gaussian, in Mpc/h (default: {smoothing})",
    )


def add_catalogue_arguments(group: argparse._ActionsContainer) -> None:
    """Add the catalogues that can be drawn on a map."""
    group.add_argument("--galaxies", metavar="FILE", help="draw the objects of this catalogue")
    group.add_argument("--structures", metavar="FILE", help="draw these, from mfinv find")


def catalogues_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """Read the catalogues that were given."""
    catalogues = {}
    if arguments.galaxies is not None:
        meaning = {"columns": arguments.columns, "decimal": arguments.decimal}
        catalogues["galaxies"] = read_catalogue(arguments.galaxies, **meaning)
    if arguments.structures is not None:
        catalogues["structures"] = read_catalogue(arguments.structures)
    return catalogues


def open_map(arguments: argparse.Namespace) -> Map:
    """The map that the arguments name."""
    path = arguments.map
    source = None if expanded(path).suffix.lower() == ".npy" else open_source(path)
    if source is None or not product_of(source):
        map = read_bare_map(path, arguments.dachshund, shape=arguments.shape, size=arguments.size)
        report({"grid": str(map.grid)}, map.notes)
        return map
    for name in _OF_BARE_MAPS:
        if getattr(arguments, name) is not None:
            raise InputError(f"{option(name)} is for a bare array, and {path} is not one")
    return map_of_box(path) if product_of(source) == "mfinv box" else read_map(path)


def map_of_box(path: str) -> Map:
    """A simulated box's fields."""
    from mfinv.simulate import Box

    box = Box.load(path)
    layers = {"log_density": box.log_density}
    if box.velocity is not None:
        layers["velocity"] = box.velocity
    return Map(box.grid, layers, "log_density")
