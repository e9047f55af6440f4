"""``mfinv plot``: draw whatever the file holds."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mfinv._support import expanded
from mfinv.cli._any_map import add_catalogue_arguments, catalogues_of, map_of_box
from mfinv.cli._outputs import check_outputs
from mfinv.cli._reading import (
    add_range,
    add_reading_arguments,
    product_named,
    read_survey,
    report,
)
from mfinv.errors import InputError, option
from mfinv.io import Map, read_map
from mfinv.io.maps import repeat_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXAMPLE = """\
  mfinv plot map.fits -o slices.pdf --at-redshift 2.3
  mfinv plot map.fits --sky --redshift 2.4 2.5 --galaxies catalogue.fits
  mfinv plot deltas/ -o coverage.png
  mfinv plot fit.h5 --sightline 12"""

_SLICE_OPTIONS = (
    "layer",
    "x",
    "y",
    "z",
    "at_redshift",
    "limit",
    "whole",
    "sky",
    "no_fade",
    "galaxies",
    "structures",
)
_SPECTRUM_OPTIONS = ("sightline", "span", "rows")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="PICTURE",
        help=".png, .pdf or .svg (default: the file's name.png)",
    )
    maps = parser.add_argument_group("a map or a simulated box: slices")
    maps.add_argument(
        "--layer", metavar="NAME", help="mean (default), significance, or any that the map has"
    )
    depth = maps.add_mutually_exclusive_group()
    for group, axis in ((maps, "x"), (maps, "y"), (depth, "z")):
        group.add_argument(f"-{axis}", type=float, help=f"slice at this {axis}, in Mpc/h")
    depth.add_argument("--at-redshift", type=float, metavar="R", help="slice at this redshift")
    maps.add_argument("--limit", type=float, help="the end of the colour scale")
    maps.add_argument(
        "--whole", action="store_true", default=None, help="do not zoom in on the densest part"
    )
    for flag, help in (
        ("--sky", "mark the axes in RA, Dec and redshift"),
        ("--no-fade", "do not fade what the data leave undetermined"),
    ):
        maps.add_argument(flag, action="store_true", default=None, help=help)
    add_catalogue_arguments(maps)
    lines = parser.add_argument_group("a survey (its coverage) or a saved fit (its convergence)")
    lines.add_argument("--sightline", type=int, metavar="N", help="draw this spectrum instead")
    add_range(lines, "--span", "the part of the spectrum, in Å or else in Mpc/h")
    lines.add_argument(
        "--rows", type=int, metavar="N", help="(default: one for 2,500 pixels, up to 6)"
    )
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mfinv import plot

    output = arguments.output = arguments.output or _default_output(arguments.files)
    plot.picture_format(output)
    check_outputs(arguments, "output")
    # Of the options for data, a range of redshift also applies to a map, and two to its galaxies.
    of_maps = ["redshift", "columns", "decimal"] if arguments.galaxies else ["redshift"]
    of_data = argparse.Namespace(**vars(arguments) | dict.fromkeys(of_maps))
    draw = _DRAWERS.get(product_named(of_data), _draw_survey)
    plot.save(draw(arguments), output)
    report({"wrote": output})


def _draw_map(arguments: argparse.Namespace) -> Figure:
    return _draw_slices(read_map(arguments.files[0]), arguments)


def _draw_box(arguments: argparse.Namespace) -> Figure:
    return _draw_slices(map_of_box(arguments.files[0]), arguments)


def _draw_slices(map: Map, arguments: argparse.Namespace) -> Figure:
    from mfinv import plot

    _refuse(arguments, _SPECTRUM_OPTIONS, "a map")
    repeat_warnings(map)
    z = arguments.z
    if arguments.at_redshift is not None:
        if map.frame is None:
            raise InputError("this map has no redshifts, so --at-redshift cannot apply; use -z")
        near, far = map.frame.redshift(map.grid.z[[0, -1]])
        if not near <= arguments.at_redshift <= far:
            raise InputError(f"--at-redshift is outside the map, {near:.3f} to {far:.3f}")
        z = float(map.frame.z(arguments.at_redshift))
    return plot.slices(
        map,
        arguments.layer,
        x=arguments.x,
        y=arguments.y,
        z=z,
        limit=arguments.limit,
        zoom=not arguments.whole,
        redshift=arguments.redshift,
        sky=bool(arguments.sky),
        fade=not arguments.no_fade,
        **catalogues_of(arguments),
    )


def _draw_posterior(arguments: argparse.Namespace) -> Figure:
    from mfinv import plot
    from mfinv.inference import Posterior, load

    _refuse(arguments, (*_SLICE_OPTIONS, "redshift"), "a saved fit")
    posterior = load(arguments.files[0])
    assert isinstance(posterior, Posterior)
    if posterior.survey.n_sightlines > 1 and not _given(arguments, _SPECTRUM_OPTIONS):
        return plot.convergence(posterior)
    return plot.spectrum(
        posterior, arguments.sightline or 0, span=arguments.span, rows=arguments.rows
    )


def _draw_ensemble(arguments: argparse.Namespace) -> Figure:
    from mfinv import plot
    from mfinv.inference import Ensemble, load

    _refuse(arguments, (*_SLICE_OPTIONS, "redshift", "rows"), "a saved ensemble")
    ensemble = load(arguments.files[0])
    assert isinstance(ensemble, Ensemble)
    is_survey = ensemble.survey.n_sightlines > 1
    if is_survey and ensemble.traces and not _given(arguments, _SPECTRUM_OPTIONS):
        return plot.chains(ensemble)
    return plot.sampled_sightline(ensemble, arguments.sightline or 0, arguments.span)


def _draw_survey(arguments: argparse.Namespace) -> Figure:
    from mfinv import plot

    _refuse(arguments, _SLICE_OPTIONS, "a survey")
    survey = read_survey(arguments)
    if survey.n_sightlines > 1 and not _given(arguments, _SPECTRUM_OPTIONS):
        return plot.coverage(survey)
    return plot.spectrum(survey, arguments.sightline or 0, span=arguments.span, rows=arguments.rows)


_DRAWERS: dict[str, Callable[[argparse.Namespace], Figure]] = {
    "mfinv map": _draw_map,
    "mfinv box": _draw_box,
    "mfinv posterior": _draw_posterior,
    "mfinv ensemble": _draw_ensemble,
}


def _default_output(files: list[str]) -> str:
    """A name in the working folder, since the data's own may be shared or read-only."""
    first = expanded(files[0])
    if len(files) > 1 or not first.exists():
        return "survey.png"
    return f"{Path(first.resolve().name.removesuffix('.gz')).stem}.png"


def _given(arguments: argparse.Namespace, options: tuple[str, ...]) -> list[str]:
    return [name for name in options if getattr(arguments, name) is not None]


def _refuse(arguments: argparse.Namespace, options: tuple[str, ...], what: str) -> None:
    given = _given(arguments, options)
    if given:
        raise InputError(f"{option(given[0])} does not apply to {what}")
