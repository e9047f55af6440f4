"""``mfinv map``: from a survey's files to a map and its picture."""

import argparse
import dataclasses
import tempfile
from pathlib import Path

from mfinv._support import PathLike, atomic_path
from mfinv.cli._outputs import add_output_arguments, check_outputs
from mfinv.cli._ranks import lead
from mfinv.cli._reading import add_reading_arguments, describe, read_survey, report, split_columns
from mfinv.cli._record import record_of
from mfinv.cli._sampling import add_sampling_arguments
from mfinv.cli._velocity import add_velocity_arguments
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.io import Map, read_map, write_map
from mfinv.io.maps import Layer, require_room, writer_for
from mfinv.parallel import Team
from mfinv.survey import Overview

EXAMPLE = """\
  mfinv map deltas/ -o map.fits
  mfinv map deltas/ --redshift 2.1 2.6 --smooth-map 13 --errors --samples 10
  mfinv map pixels.bin --reference-redshift 2.3 --fwhm 284 --matter --fit-velocity strong
  mfinv map deltas/ --use-sources --check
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

    _add_fit_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mfinv.mapping import MapOptions, layers_of, map_survey, stacks_of  # slow to load

    team: Team = arguments.team
    names = [field.name for field in dataclasses.fields(MapOptions) if field.name != "tracers"]
    options = MapOptions(**{name: getattr(arguments, name) for name in names})
    _check_output_arguments(arguments)
    galaxies, reading = split_columns(arguments)
    options = dataclasses.replace(options, galaxies=galaxies)

    def begin(whole: Overview, notes: tuple[str, ...], grid: Grid) -> None:
        report(describe(whole), notes)
        n_samples = (options.samples or 0) * len(stacks_of(options))
        n_layers = len(layers_of(options)) * (1 + options.errors) + n_samples
        require_room(arguments.output, grid, n_layers)

    # The floor is on the error of δ, so it waits until any flux has been converted.
    map = map_survey(
        read_survey(reading, with_floor=False, team=team), options, team, begin, report
    )
    if arguments.save:
        report({"wrote": arguments.save})
    inputs = " ".join(arguments.files[:5]) + " ..." * (len(arguments.files) > 5)
    settings = {**map.settings, "input": inputs, **record_of(arguments)}
    if arguments.galaxies:
        settings["galaxies"] = arguments.galaxies
    map = dataclasses.replace(map, settings=settings)
    for name in map.layers:
        if f"{name}_quality" in settings:
            report({name: str(settings[f"{name}_quality"])})
    if team.size > 1 and arguments.picture and map.grid.size <= _MOST_VOXELS_ON_EACH_RANK:
        _write_while_drawing(map, arguments)
    else:
        _write_on_first_rank(map, arguments)


def _write_on_first_rank(map: Map, arguments: argparse.Namespace) -> None:
    """The other ranks join in as it asks for each slab."""
    shared = {name: layer for name, layer in map.layers.items() if callable(layer)}

    def write(*layers: Layer) -> None:
        led = {**map.layers, **dict(zip(shared, layers, strict=True))}
        _write_and_draw(dataclasses.replace(map, layers=led), arguments)

    lead(arguments.team, list(shared.values()), write)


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


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of the model, the prior, the noise, the solver and the errors."""
    fit = parser.add_argument_group(
        "fit (what is not given is learned or estimated from the data, and printed)"
    )
    fit.add_argument(
        "--model",
        choices=("linear", "low-resolution", "thermal", "gravity"),
        default="linear",
        help="a Wiener filter of the flux contrast (default), or the log density behind the flux, "
        "without or with thermal broadening; or, more slowly, all that gravity makes of them",
    )
    fit.add_argument(
        "--prior-kind",
        dest="prior",
        choices=("forest", "separable"),
        help="the forest's own power spectrum, or a product of two kernels (default: the forest's, "
        "if the redshift is known and no kernel, length or sigma is given)",
    )
    fit.add_argument(
        "--fit-prior",
        action="store_true",
        help="learn a separable prior too, and take any values that are given only as a start",
    )
    _add_number(fit, "--mean-flux", "F", "in place of the law of redshift")
    fit.add_argument("--tol", type=float, default=1e-4, help="the solver's (default: 1e-4)")
    fit.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here, and carry on from it if it exists"
    )
    _add_prior_arguments(parser)
    _add_noise_arguments(parser)

    gas = parser.add_argument_group("gas, for the models of density")
    _add_number(gas, "--amplitude", "A", "in tau = A rho^alpha, at mid-survey")
    _add_number(gas, "--alpha", "ALPHA", "low-resolution (default: 1.7)")
    _add_number(gas, "--temperature", "T", "thermal (default: 10000 K)")
    _add_number(gas, "--beta", "BETA", "thermal (default: 0.2)")
    add_velocity_arguments(parser)
    gravity = parser.add_argument_group("gravity (it also takes --fwhm and --reference-redshift)")
    _add_number(gravity, "--cell", "L", "of its grid, Mpc/h (default: 1.25)")
    _add_tracer_arguments(parser)

    errors = parser.add_argument_group("uncertainty")
    errors.add_argument("--errors", action="store_true", help="add each voxel's standard deviation")
    errors.add_argument(
        "--check",
        action="store_true",
        help="leave out each fifth of the sightlines, and say how well the rest predict it",
    )
    errors.add_argument("--samples", type=int, metavar="N", help="add N constrained realisations")
    errors.add_argument(
        "--rng", type=int, default=0, metavar="SEED", help="of the samples (default: 0)"
    )
    add_sampling_arguments(errors)


def _add_prior_arguments(parser: argparse.ArgumentParser) -> None:
    forest = parser.add_argument_group("the forest's prior")
    _add_number(forest, "--reference-redshift", "Z", "half-way along a file of x, y, z")
    _add_number(forest, "--bias", "B", "of the flux, at the reference redshift")
    _add_number(forest, "--kaiser", "BETA", "the flux's distortion by infall")
    _add_number(forest, "--nonlinearity", "Q", "a factor on the growth of small scales")
    _add_number(forest, "--fwhm", "KMS", "the resolution (default: the files', or two pixels)")
    forest.add_argument(
        "--matter", action="store_true", help="add the linear density contrast in real space"
    )

    separable = parser.add_argument_group("the separable prior")
    separable.add_argument(
        "--kernel", choices=("gaussian", "exponential"), help="(default: gaussian)"
    )
    _add_number(separable, "--length", "L", "the prior's length, in Mpc/h")
    _add_number(separable, "--length-along", "L", "if it differs along z")
    _add_number(separable, "--prior-sigma", "S", "the rms of the mapped field")


def _add_tracer_arguments(parser: argparse.ArgumentParser) -> None:
    tracers = parser.add_argument_group("galaxies and quasars as data")
    tracers.add_argument(
        "--galaxies", metavar="FILE", help="a catalogue with redshifts, to fit with the spectra"
    )
    tracers.add_argument(
        "--use-sources", action="store_true", help="fit the redshifts of the spectra's own sources"
    )
    _add_number(tracers, "--galaxy-sigma", "KMS", "the error of their redshifts (default: 300)")
    _add_number(tracers, "--galaxy-bias", "B", "(default: learned, with their scatter and offset)")


def _add_noise_arguments(parser: argparse.ArgumentParser) -> None:
    noise = parser.add_argument_group("noise")
    _add_number(noise, "--noise-scale", "K", "multiply every sigma by this")
    _add_number(noise, "--own-sigma", "S", "the rms of what each sightline has to itself")
    _add_number(noise, "--own-length", "L", "its Gaussian correlation length, in Mpc/h")
    _add_number(noise, "--broad-sigma", "S", "the rms of its own wiggles over 20 Mpc/h")
    noise.add_argument(
        "--continuum-sigma",
        type=_number_or_free,
        metavar="S",
        help="the rms error of each continuum: 0 if it is exact, and free or inf if it is not "
        "measured (default: as the files say)",
    )
    noise.add_argument("--keep-impossible", action="store_true", help="keep impossible pixels too")
    noise.add_argument("--robust", action="store_true", help="give the noise heavy tails")


def _add_number(group: argparse._ArgumentGroup, flag: str, metavar: str, help: str) -> None:
    group.add_argument(flag, type=float, metavar=metavar, help=help)


def _number_or_free(text: str) -> float | str:
    try:
        return text if text == "free" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'free'") from None
