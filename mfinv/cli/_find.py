"""``mfinv find``: a catalogue of a map's voids and overdensities."""

import argparse
import dataclasses
from typing import Any

from mfinv._support import counted
from mfinv.cli._any_map import add_field_arguments, add_map_arguments, open_map
from mfinv.cli._outputs import check_outputs
from mfinv.cli._reading import report
from mfinv.cli._record import record_of
from mfinv.io import catalogue_format, write_catalogue

EXAMPLE = """\
  mfinv find map.fits -o structures.ecsv
  mfinv find map.fits --smooth-map 4 --peak 3.5
  mfinv find run.cfg --smooth-map 0 --unit 1 --void-centre 0.14 --void-mean 0.12 --no-trim"""

_THRESHOLDS = {
    "void_centre": "a void's centre is at least this empty (default: 1.4)",
    "void_mean": "and it grows until its mean falls to this (default: 1.1)",
    "peak": "an overdensity's peak is at least this dense (default: 2.5)",
    "boundary": "and it ends at this (default: 2)",
}
_WITHOUT_SAMPLES = "for probabilities and errors, make the map with --samples 100"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default="structures.ecsv",
        metavar="TABLE",
        help=".ecsv, .fits, .vot or .csv (default: structures.ecsv)",
    )
    add_field_arguments(parser, "mean", "2, or more for a coarse map")
    group = parser.add_argument_group("thresholds, as departures from the smoothed map's mean")
    for name, help in _THRESHOLDS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="T", help=help)
    group.add_argument(
        "--unit",
        type=float,
        metavar="U",
        help="of the thresholds (default: the smoothed map's rms)",
    )
    group.add_argument(
        "--min-radius", type=float, metavar="L", help="in Mpc/h (default: the smoothing)"
    )
    group.add_argument(
        "--no-trim",
        dest="trim",
        action="store_false",
        help="let the thresholds alone set sizes, however deep a structure is",
    )
    add_map_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mfinv.discovery import Criteria, Field, find_structures

    catalogue_format(arguments.output)
    check_outputs(arguments, "output")
    map = open_map(arguments)
    given = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Criteria)}
    criteria = {name: value for name, value in given.items() if value is not None}
    table = find_structures(map, arguments.layer, smoothing=arguments.smoothing, **criteria)
    table.meta.update(record_of(arguments))
    hints = () if table.meta["n_samples"] else (_WITHOUT_SAMPLES,)
    report(_describe(table, Field.of(map, arguments.layer).sign), hints)
    write_catalogue(arguments.output, table)
    report({"wrote": arguments.output})


def _describe(table: Any, sign: int) -> dict[str, str]:
    from mfinv.discovery import LIKELY

    meta = table.meta

    def level(name: str, side: int) -> str:
        value = meta["mean"] + side * meta[name] * meta["unit"]
        return f"{value:+.3g} (--{name.replace('_', '-')} {meta[name]:g})"

    def tally(kind: str) -> str:
        rows = table[table["kind"] == kind]
        text = f"{len(rows):,}, of which {rows['edge'].sum():,} at an edge"
        if meta["n_samples"]:
            text += f" and {(rows['probability'] >= LIKELY).sum():,} at least {LIKELY:.0%} likely"
        if meta["n_samples"] and len(rows):
            text += (
                f" (by chance alone, each would be about {rows['prior_probability'].mean():.0%})"
            )
        return text

    return {
        "map": f"{meta['layer']} of {meta['quantity']}, smoothed by {meta['smoothing']:g} Mpc/h; "
        f"{meta['surveyed_volume']:.3g} (Mpc/h)³ surveyed; {counted(meta['n_samples'], 'sample')}",
        "thresholds": f"from a mean of {meta['mean']:+.3g}, in units of {meta['unit']:.3g}; "
        f"radii from {meta['min_radius']:.3g} Mpc/h",
        "  voids": f"centre {level('void_centre', -sign)}, mean {level('void_mean', -sign)}",
        "  overdensities": f"peak {level('peak', sign)}, boundary {level('boundary', sign)}",
        "voids": f"{tally('void')}; they fill {meta['void_share']:.1%} of the volume",
        "overdensities": tally("overdensity"),
    }
