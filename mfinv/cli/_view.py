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
from mfinv.errors import InputError, option
from mfinv.io import write_map
from mfinv.io.maps import repeat_warnings

EXAMPLE = """\
  mfinv view map.fits -o map.html
  mfinv view web.fits --galaxies catalogue.fits --structures structures.ecsv
  mfinv view map.fits -o map.vtk"""

_OF_THE_PAGE = "layer", "smoothing", "galaxies", "structures", "columns", "decimal"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="PAGE",
        help=".html, or .vtk for ParaView (default: the map's name.html)",
    )
    add_field_arguments(parser, "mean", "for the isosurfaces alone, that of mfinv find")
    add_catalogue_arguments(parser)
    meaning = parser.add_argument_group("what the galaxies' catalogue leaves open")
    meaning.add_argument("--columns", metavar="NAMES", help="such as alpha=ra,z_best=redshift")
    meaning.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add_map_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    name = Path(arguments.map).name
    arguments.output = arguments.output or f"{Path(name.removesuffix('.gz')).stem}.html"
    output = arguments.output
    suffix = Path(output).suffix.lower()
    if suffix not in (".html", ".htm", ".vtk"):
        raise InputError(f"cannot write {output}: its name must end in .html or .vtk")
    check_outputs(arguments, "output")
    for given in _OF_THE_PAGE:
        if suffix == ".vtk" and getattr(arguments, given) is not None:
            raise InputError(f"{option(given)} is for .html; .vtk holds the map as it is")
    map = open_map(arguments)
    repeat_warnings(map)
    if suffix == ".vtk":
        write_map(output, map)
        report({"wrote": output})
        return
    from mfinv.plot import write_viewer

    drawn = catalogues_of(arguments)
    map = recorded_in(map, arguments)
    notes = write_viewer(
        output, map, arguments.layer, smoothing=arguments.smoothing, title=name, **drawn
    )
    report({"wrote": output}, tuple(notes))
