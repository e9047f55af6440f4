"""``mfinv view``: a map in three dimensions, for a browser or for ParaView."""

import argparse
from pathlib import Path

from mfinv.cli._any_map import (
    add_catalogue_arguments,
    add_field_arguments,
    add_map_arguments,
    catalogues_of,
    open_map,
)
from mfinv.cli._outputs import check_outputs
from mfinv.cli._reading import report
from mfinv.cli._record import recorded_in
from mfinv.errors import InputError
from mfinv.io import write_map

EXAMPLE = """\
  mfinv view map.fits -o map.html
  mfinv view web.fits --galaxies catalogue.fits --structures structures.ecsv
  mfinv view map.fits -o map.vtk"""

_OF_THE_PAGE = "layer", "smoothing", "galaxies", "structures"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="PAGE",
        help=".html, or .vtk for ParaView (default: the map's name.html)",
    )
    add_field_arguments(parser, "mean", "for the isosurfaces alone, that of mfinv find")
    add_catalogue_arguments(parser)
    add_map_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    name = Path(arguments.map).name
    output = arguments.output = arguments.output or f"{Path(name.removesuffix('.gz')).stem}.html"
    if (suffix := Path(output).suffix.lower()) not in (".html", ".htm", ".vtk"):
        raise InputError(f"cannot write {output}: its name must end in .html or .vtk")
    check_outputs(arguments, "output")
    if suffix == ".vtk":
        for option in _OF_THE_PAGE:
            if getattr(arguments, option) is not None:
                raise InputError(f"the option '{option}' is for .html; .vtk holds the map as it is")
        write_map(output, open_map(arguments))
        report({"wrote": output})
        return
    from mfinv.plot import write_viewer

    map, drawn = open_map(arguments), catalogues_of(arguments)
    map = recorded_in(map, arguments)
    notes = write_viewer(
        output, map, arguments.layer, smoothing=arguments.smoothing, title=name, **drawn
    )
    report({"wrote": output}, tuple(notes))
