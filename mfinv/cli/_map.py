"""``mfinv map``: from a survey's files to a map and its picture."""

import argparse
import dataclasses
import tempfile
from pathlib import Path

from mfinv._support import PathLike, atomic_path
from mfinv.cli._choices import add_fit_arguments, options_of
from mfinv.cli._outputs import add_output_arguments, check_outputs
from mfinv.cli._ranks import lead
from mfinv.cli._reading import add_reading_arguments, describe, read_survey, report
from mfinv.cli._record import record_of
from mfinv.errors import InputError
from mfinv.io import Map, read_map, write_map
from mfinv.io.maps import Layer, require_room, writer_for
from mfinv.mapping import (
    MapFit,
    MapOptions,
    Plan,
    SampledFit,
    fit_of,
    flag,
    layers_of,
    stacks_of,
    voxel_of,
)
from mfinv.parallel import Team

EXAMPLE = """\
  mfinv map deltas/ -o map.fits
  mfinv map deltas/ --redshift 2.1 2.6 --smooth-map 13 --errors --samples 10
  mfinv map pixels.bin --reference-redshift 2.3 --fwhm 284 --matter --fit-velocity strong
  mfinv map deltas/ --length 13 --prior-sigma 0.1
  mfinv map pixels.bin --reference-redshift 2.3 --model gravity --errors
  mfinv map pixels.csv --model low-resolution -o density.h5 --save fit.h5"""

_MOST_VOXELS_ON_EACH_RANK = 1 << 24  # a larger map is made and written slab by slab


def add_arguments(parser: argparse.ArgumentParser) -> None:
    out = add_output_arguments(parser, "map", "map.fits", ".fits, .h5, .npy, or dachshund's .bin")
    out.add_argument(
        "--voxel",
        type=float,
        metavar="L",
        help="in Mpc/h (default: half of the sightlines' separation, or of --length)",
    )
    out.add_argument(
        "--smooth-map",
        dest="smoothing",
        type=float,
        metavar="L",
        help="by a Gaussian of this sigma, Mpc/h",
    )

    add_fit_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    team: Team = arguments.team
    options = options_of(arguments)
    _check_output_arguments(arguments)
    # The floor is on the error of δ, so it waits until any flux has been converted.
    plan = Plan.of(read_survey(arguments, with_floor=False, team=team), options, team)
    report(describe(plan.whole), plan.survey.notes)
    plan = plan.learned()
    _report_plan(plan)
    require_room(arguments.output, plan.grid, _n_layers(options))

    fit = fit_of(plan)
    del plan  # ranks have traded sightlines, and the posterior holds the new part
    _report_fit(fit)
    if arguments.save:
        report({"wrote": arguments.save})
    fit.settings["input"] = " ".join(arguments.files[:5]) + " ..." * (len(arguments.files) > 5)
    fit.settings |= record_of(arguments)
    map = fit.map()
    for name in map.layers:
        if quality := map.settings.get(f"{name}_quality"):
            report({name: str(quality)})
    if team.size > 1 and arguments.picture and map.grid.size <= _MOST_VOXELS_ON_EACH_RANK:
        _write_while_drawing(map, arguments)
        return
    shared = {name: layer for name, layer in map.layers.items() if callable(layer)}

    def write(*layers: Layer) -> None:
        led = {**map.layers, **dict(zip(shared, layers, strict=True))}
        _write_and_draw(dataclasses.replace(map, layers=led), arguments)

    lead(team, list(shared.values()), write)


def _write_and_draw(map: Map, arguments: argparse.Namespace) -> None:
    write_map(arguments.output, map)
    report({"wrote": arguments.output})
    if arguments.picture:
        if Path(arguments.output).suffix.lower() == ".fits":
            map = read_map(arguments.output)  # its slices then need not be mapped again
        _draw(map, arguments.picture)
        report({"wrote": arguments.picture})


def _write_while_drawing(map: Map, arguments: argparse.Namespace) -> None:
    """Rank 1 draws while rank 0 writes. The picture takes its place only once the map has."""
    team: Team = arguments.team
    map, picture = dataclasses.replace(map, layers={name: map[name] for name in map.layers}), b""
    if team.rank == 0:
        write_map(arguments.output, map)
        report({"wrote": arguments.output})
    elif team.rank == 1:
        with tempfile.TemporaryDirectory() as folder:
            _draw(map, draft := Path(folder, Path(arguments.picture).name))
            picture = draft.read_bytes()
    picture = team.gather(picture)[1]
    if team.rank == 0:
        with atomic_path(arguments.picture) as scratch:
            scratch.write_bytes(picture)
        report({"wrote": arguments.picture})


def _draw(map: Map, path: PathLike) -> None:
    from mfinv import plot

    plot.save(plot.slices(map), path)


def _check_output_arguments(arguments: argparse.Namespace) -> None:
    writer_for(arguments.output)
    holds_one_layer = Path(arguments.output).suffix.lower() in (".npy", ".bin")
    for option in ("errors", "samples", "velocity", "matter"):
        if getattr(arguments, option) and holds_one_layer:
            raise InputError(f"{arguments.output} cannot hold {option} too: use .fits or .h5")
    if arguments.model == "gravity" and holds_one_layer:
        raise InputError(f"{arguments.output} cannot hold gravity's four fields: use .fits or .h5")
    check_outputs(arguments, "output", "picture", "save", "checkpoint")


def _n_layers(options: MapOptions) -> int:
    n_samples = (options.samples or 0) * len(stacks_of(options))
    return len(layers_of(options)) * (1 + options.errors) + n_samples


def _report_plan(plan: Plan) -> None:
    if errors := ", ".join(f"{flag(name)} {e:.1%}" for name, e in plan.relative_errors.items()):
        report({"learned": f"the options below, with errors of: {errors}"})
    options = " ".join(f"{flag(name)} {value}" for name, value in plan.settings.items())
    sizes = *plan.grid.shape, *voxel_of(plan.grid)
    voxels = "{} × {} × {} voxels of {:.3g} × {:.3g} × {:.3g} Mpc/h".format(*sizes)
    report({"options": options, "grid": voxels})


def _report_fit(fit: MapFit | SampledFit) -> None:
    if isinstance(fit, SampledFit):
        laws = ", ".join(f"{name} {a:g} ± {b:g}" for name, (a, b) in fit.inferred.items())
        report({"fit": fit.posterior.message} | ({"inferred": laws} if laws else {}))
        return
    posterior, share = fit.posterior, float(fit.settings["determined"])
    scale = f", once smoothed by {fit.resolution:.3g} Mpc/h" if fit.resolution else ""
    report(
        {
            "fit": f"{posterior.message}; χ² per pixel {posterior.reduced_chi2:.3f}",
            "data": f"determine {100 * share:.3g}% of the field's variance{scale}",
        }
    )
