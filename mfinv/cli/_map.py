"""``mfinv map``: from a survey's files to a map and its picture."""

import argparse
import functools
import warnings
from collections.abc import Callable

from mfinv._support import Floats, positive
from mfinv.cli import _defaults, _uncertainty
from mfinv.cli._choices import (
    Choices,
    add_fit_arguments,
    check_fit_arguments,
    model_of,
    prepare,
    prior_of,
    with_scaled_noise,
)
from mfinv.cli._flags import flag_of
from mfinv.cli._outputs import add_output_arguments, check_outputs, settle_picture
from mfinv.cli._overview import Overview
from mfinv.cli._ranks import lead
from mfinv.cli._reading import (
    add_reading_arguments,
    describe,
    read_survey,
    report,
)
from mfinv.cli._velocity import velocity_settings
from mfinv.errors import MfinvWarning
from mfinv.grid import Grid
from mfinv.inference import Posterior, invert
from mfinv.io import Map, write_map
from mfinv.io.maps import Setting, writer_for
from mfinv.parallel import Team

EXAMPLE = """\
  mfinv map deltas/ -o map.fits
  mfinv map deltas/ --redshift 2.1 2.6 --length 13 --prior-sigma 0.1 --smooth-map 13
  mfinv map deltas/ --fit-prior --errors --samples 10
  mfinv map pixels.csv --model low-resolution -o density.h5 --save fit.h5"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    out = add_output_arguments(parser, "map", "map.fits", ".fits, .h5, .npy, or dachshund's .bin")
    out.add_argument(
        "--voxel", type=float, metavar="L", help="in Mpc/h (default: half of --length)"
    )
    out.add_argument(
        "--smooth-map",
        dest="smoothing",
        type=float,
        metavar="L",
        help="by a Gaussian of this sigma, Mpc/h",
    )

    add_fit_arguments(parser)
    _uncertainty.add_uncertainty_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    team: Team = arguments.team
    check_fit_arguments(arguments)
    _uncertainty.check_uncertainty_arguments(arguments)
    _check_output_arguments(arguments)
    # The floor is on the error of δ, so it waits until any flux has been converted.
    part, choices = prepare(read_survey(arguments, with_floor=False, team=team), arguments, team)
    whole = Overview.of(part, team)
    report(describe(whole), part.notes)
    if arguments.fit_prior:
        choices = _uncertainty.learned_choices(part, choices, arguments)
    part = with_scaled_noise(part, choices)
    grid = _defaults.grid_around(whole, choices.length, choices.length_along, arguments.voxel)
    settings = choices.settings() | velocity_settings(whole.sample, arguments)
    _report_choices(settings, choices, grid)
    _uncertainty.require_room_for_layers(arguments, grid)

    posterior = invert(
        part,
        model_of(choices, part, arguments),
        prior_of(choices, whole.sample, arguments),
        choices.tol,
        robust=arguments.robust,
        checkpoint=arguments.checkpoint,
        comm=team.comm,
    )
    del part  # ranks have traded sightlines, and the posterior holds the new part
    report({"fit": f"{posterior.message}; χ² per pixel {posterior.reduced_chi2:.3f}"})
    if arguments.save:
        posterior.save(arguments.save)
        report({"wrote": arguments.save})
    settings |= _record_of(posterior, whole, arguments)
    layers: dict[str, Callable[[Grid], Floats]] = {"mean": posterior.mean}
    if arguments.velocity:
        layers["velocity"] = functools.partial(posterior.mean, field="velocity")
    gathered = posterior.gather() if arguments.errors or arguments.samples else None

    def write(*functions: Callable[[Grid], Floats]) -> None:
        survey, named = posterior.survey, dict(zip(layers, functions, strict=True))
        quantity = survey.quantity if choices.model == "linear" else "log_density"
        map = Map(grid, named, quantity, survey.frame, whole.ends, settings, survey.notes)
        if arguments.smoothing is not None:
            map = map.smoothed(arguments.smoothing)
        if gathered is not None:
            map = _uncertainty.with_uncertainty(map, gathered, arguments)
        _write(map, arguments)

    lead(team, list(layers.values()), write)


def _write(map: Map, arguments: argparse.Namespace) -> None:
    write_map(arguments.output, map)
    report({"wrote": arguments.output})
    if arguments.picture:
        from mfinv import plot

        plot.save(plot.slices(map), arguments.picture)
        report({"wrote": arguments.picture})


def _check_output_arguments(arguments: argparse.Namespace) -> None:
    writer_for(arguments.output)
    settle_picture(arguments)
    check_outputs(arguments, "output", "picture", "save", "checkpoint")
    for name in ("smoothing", "voxel"):
        if (value := getattr(arguments, name)) is not None:
            positive(value, flag_of(name))


def _report_choices(settings: dict[str, Setting], choices: Choices, grid: Grid) -> None:
    options = [f"{flag_of(name)} {value}" for name, value in settings.items()]
    steps = [float(a[1] - a[0]) if len(a) > 1 else 0.0 for a in (grid.x, grid.y, grid.z)]
    voxels = "{} × {} × {} voxels of {:.3g} × {:.3g} × {:.3g} Mpc/h".format(*grid.shape, *steps)
    report({"options": " ".join(options), "grid": voxels})
    if max(steps[0] / choices.length, steps[2] / choices.length_along) > 1.5:
        warnings.warn(
            "the voxels are wider than the prior's length, so structure falls between them; "
            "use a smaller --voxel, or map a smaller region",
            MfinvWarning,
            stacklevel=1,
        )


def _record_of(
    posterior: Posterior, whole: Overview, arguments: argparse.Namespace
) -> dict[str, Setting]:
    return {
        "robust": arguments.robust,
        "input": " ".join(arguments.files[:5]) + " ..." * (len(arguments.files) > 5),
        "n_sightlines": len(whole.xy),
        "n_pixels": whole.n_pixels,
        "converged": posterior.converged,
        "reduced_chi2": round(posterior.reduced_chi2, 4),
    }
