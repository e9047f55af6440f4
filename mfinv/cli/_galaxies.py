"""``mfinv galaxies``: the map at each galaxy of a catalogue, and stacked around them all."""

import argparse
import warnings
from typing import Any

from mfinv.cli._any_map import add_field_arguments, add_map_arguments, open_map
from mfinv.cli._outputs import add_picture_arguments, check_outputs
from mfinv.cli._reading import report
from mfinv.cli._record import record_of
from mfinv.errors import MfinvWarning
from mfinv.io import Map, catalogue_format, read_catalogue, write_catalogue
from mfinv.io.maps import recording_warnings

EXAMPLE = """\
  mfinv galaxies map.fits catalogue.fits -o galaxies.ecsv
  mfinv galaxies map.fits catalogue.csv --columns z_best=redshift --smooth-map 4"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_map_arguments(parser)
    parser.add_argument(
        "catalogue", metavar="FILE", help="the galaxies: RA, Dec and redshift, or x, y and z"
    )
    parser.add_argument(
        "-o",
        "--output",
        default="galaxies.ecsv",
        metavar="TABLE",
        help=".ecsv, .fits, .vot or .csv (default: galaxies.ecsv)",
    )
    add_picture_arguments(parser, "table")
    add_field_arguments(parser, "mean", "none")
    parser.add_argument(
        "--reach", type=float, metavar="L", help="of the stack, in Mpc/h (default: about 12)"
    )
    meaning = parser.add_argument_group("what the catalogue leaves open")
    meaning.add_argument("--columns", metavar="NAMES", help="such as alpha=ra,z_best=redshift")
    meaning.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    meaning.add_argument("--extension", metavar="NAME", help="the FITS table to read")


def run(arguments: argparse.Namespace) -> None:
    catalogue_format(arguments.output)
    check_outputs(arguments, "output", "picture")
    meaning = {name: getattr(arguments, name) for name in ("columns", "decimal", "extension")}
    map, galaxies = open_map(arguments), read_catalogue(arguments.catalogue, **meaning)
    with recording_warnings():  # which shows each once
        _write_table(map, galaxies, arguments)
        _stack(map, galaxies, arguments)


def _write_table(map: Map, galaxies: Any, arguments: argparse.Namespace) -> None:
    from mfinv.discovery import WEB_TYPES, at_galaxies

    table = at_galaxies(map, galaxies, arguments.layer, smoothing=arguments.smoothing)
    # The new columns are found by place and type: a name that was taken has gained a suffix.
    inside, *others = table.columns[len(galaxies.columns) :].values()
    types = next(column for column in others if column.dtype.kind == "U")
    report(
        {
            "galaxies": f"{inside.sum():,} of {len(table):,} lie in the surveyed part of the map",
            "web": ", ".join(f"{(types[inside] == t).sum():,} in {t}s" for t in WEB_TYPES),
        }
    )
    table.meta.update(record_of(arguments))
    write_catalogue(arguments.output, table)
    report({"wrote": arguments.output})


def _stack(map: Map, galaxies: Any, arguments: argparse.Namespace) -> None:
    from mfinv.discovery import TooShallowError, stack_galaxies

    options = {"smoothing": arguments.smoothing, "reach": arguments.reach}
    try:
        stacked = stack_galaxies(map, galaxies, arguments.layer, **options)
    except TooShallowError as obstacle:
        warnings.warn(f"there is no stack, since {obstacle}", MfinvWarning, stacklevel=1)
        return
    report({"stack": _describe(stacked)})
    if arguments.picture:
        from mfinv import plot

        plot.save(plot.stack(stacked), arguments.picture)
        report({"wrote": arguments.picture})


def _describe(stacked: Any) -> str:
    shifted = stacked.shifted[:, 0]
    return (
        f"{stacked.quantity} is {stacked.profile[0]:+.3g} at the galaxies, and "
        f"{shifted.mean():+.2g} ± {shifted.std(ddof=1):.2g} when they are shifted in redshift: "
        f"{abs(stacked.significance[0]):.1f}σ apart"
    )
