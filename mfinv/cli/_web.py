"""``mfinv web``: add the cosmic web to a map."""

import argparse

import numpy as np

from mfinv.cli._any_map import add_field_arguments, add_map_arguments, open_map
from mfinv.cli._outputs import add_picture_arguments, check_outputs
from mfinv.cli._reading import report
from mfinv.cli._record import recorded_in
from mfinv.io import Map, write_map
from mfinv.io.maps import writer_for

EXAMPLE = """\
  mfinv web map.fits -o web.fits
  mfinv plot web.fits --layer filament_probability"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default="web.fits",
        metavar="MAP",
        help="the map with its new layers: .fits or .h5 (default: web.fits)",
    )
    add_picture_arguments(parser, "web")
    add_field_arguments(parser, "matter, if the map has it", "2, or more for a coarse map")
    parser.add_argument(
        "--threshold",
        type=float,
        default=0.2,
        metavar="T",
        help="on the tidal tensor's eigenvalues, in the field's rms (default: 0.2)",
    )
    add_map_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mfinv.discovery import cosmic_web

    writer_for(arguments.output)
    check_outputs(arguments, "output", "picture")
    options = {"smoothing": arguments.smoothing, "threshold": arguments.threshold}
    map = cosmic_web(recorded_in(open_map(arguments), arguments), arguments.layer, **options)
    report(_describe(map))
    write_map(arguments.output, map)
    report({"wrote": arguments.output})
    if arguments.picture:
        from mfinv import plot

        plot.save(plot.slices(map, "web"), arguments.picture)
        report({"wrote": arguments.picture})


def _describe(map: Map) -> dict[str, str]:
    from mfinv.discovery import WEB_TYPES

    how = "from {web_layer}, smoothed by {web_smoothing:g} Mpc/h; threshold {web_threshold:g} rms"
    lines, types = {"web": how.format_map(map.settings)}, map["web"]
    for code, name in enumerate(WEB_TYPES):
        lines[name] = f"{np.sum(types == code) / np.isfinite(types).sum():.1%} of the volume"
        if f"{name}_probability" in map.layers and (types == code).any():
            chance = map[f"{name}_probability"][types == code].mean()
            prior = map.settings[f"{name}_prior_probability"]
            lines[name] += f", {chance:.0%} likely on average (by chance alone, {prior:.0%})"
    return lines
