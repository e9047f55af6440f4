"""``mfinv simulate``: a simulated box, and a mock survey of it."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import mfinv
from mfinv._support import Floats, count, non_negative, positive
from mfinv.cli._flags import flag_of
from mfinv.cli._outputs import check_outputs
from mfinv.cli._record import readable, record_of
from mfinv.errors import InputError
from mfinv.io import read_power
from mfinv.io.surveys import write_survey

EXAMPLE = """\
  mfinv simulate
  mfinv simulate --shape 128 --size 50 --cosmology Planck18 --redshift 2.5 --spacing 2
  mfinv simulate --from box.h5 --model thermal --peculiar-velocities --survey moving.h5"""

_METHODS = ("particle-mesh", "zeldovich", "lognormal")
# Options that apply only in some cases, each with its default.
_MAKING = {
    "box": "box.h5",
    "method": "particle-mesh",
    "shape": [64, 64, 128],
    "steps": None,
    "smoothing": None,
    "cosmology": None,
    "sigma8": None,
    "spectral_index": None,
    "power": None,
    "power_redshift": 0.0,
}
_LOADING = {"density": "density", "velocity": None, "kms_per_mpc": None}
_THERMAL = {"temperature": 1e4, "beta": 0.2, "peculiar_velocities": False}
_CELL = 0.25  # h⁻¹ Mpc
_REDSHIFT = 2.0
_SIGHTLINES = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--box", metavar="FILE", help="where to write the box (default: box.h5)")
    add("--survey", default="survey.h5", metavar="FILE", help="and the survey (default: survey.h5)")
    add("--rng", type=int, default=0, metavar="SEED", help="another seed gives another universe")

    add = parser.add_argument_group("the box; lengths are in Mpc/h").add_argument
    add("--method", choices=_METHODS, help="default: particle-mesh")
    add("--shape", type=int, nargs="+", metavar="N", help="cells a side (default: 64 64 128)")
    add("--size", type=float, nargs="+", metavar="L", help=f"its sides (default: {_CELL} a cell)")
    add("--redshift", type=float, metavar="Z", help=f"default: {_REDSHIFT:g}")
    add("--steps", type=int, metavar="N", help="of the particle mesh")
    add(
        "--initial-smoothing",
        dest="smoothing",
        type=float,
        metavar="L",
        help="of the other methods' initial field",
    )

    add = parser.add_argument_group("the universe; by default the paper's").add_argument
    add("--cosmology", metavar="NAME", help="an astropy name, such as Planck18")
    add("--sigma8", type=float, metavar="S")
    add("--spectral-index", type=float, metavar="N")
    add("--power", metavar="FILE", help="a table of k and linear P(k), such as CAMB writes")
    add("--power-redshift", type=float, metavar="Z", help="of that table (default: 0)")

    add = parser.add_argument_group("or a box that you have").add_argument
    add("--from", dest="source", metavar="FILE", help="HDF5 or .npy; your own also needs --size")
    add("--density", metavar="NAME", help="the dataset of ρ/ρ̄ (default: density)")
    add(
        "--velocity-field",
        dest="velocity",
        metavar="FILE",
        help="the .npy file or the dataset of v_z, in km/s",
    )
    add("--kms-per-mpc", type=float, metavar="H", help="H/(1+redshift), in km/s per Mpc/h")

    survey = parser.add_argument_group("the survey")
    add = survey.add_mutually_exclusive_group().add_argument
    add(
        "--n-sightlines",
        dest="sightlines",
        type=int,
        metavar="N",
        help=f"at random places (default: {_SIGHTLINES})",
    )
    add("--spacing", type=float, metavar="L", help="or on a square lattice")
    add = survey.add_argument
    add("--pixel", type=float, metavar="L", help="default: one cell")
    add("--snr", type=float, default=25, help="signal to noise in a pixel (default: 25)")
    add(
        "--zero-flux-noise",
        dest="floor",
        type=float,
        default=0.01,
        help="the noise at zero flux (default: 0.01)",
    )
    add("--model", choices=("low-resolution", "thermal"), default="low-resolution")
    add("--amplitude", type=float, default=0.22, metavar="A", help="τ = A ρ^α (default: 0.22)")
    add("--alpha", type=float, help="of the low-resolution model (default: 1.7)")
    add("--beta", type=float, help="of the thermal model, T ∝ ρ^2β (default: 0.2)")
    add("--temperature", type=float, metavar="K", help="at the mean density (default: 10000)")
    add("--peculiar-velocities", action="store_true", default=None, help="shift the lines")


def run(arguments: argparse.Namespace) -> None:
    loading, thermal = arguments.source is not None, arguments.model == "thermal"
    _settle(arguments, _MAKING, not loading, "makes a new box, so it does not go with --from")
    _settle(arguments, _LOADING, loading, "needs --from")
    _settle(arguments, _THERMAL, thermal, "needs --model thermal")
    _settle(arguments, {"alpha": 1.7}, not thermal, "follows from --beta in the thermal model")
    stepping = arguments.method == "particle-mesh"
    _settle(
        arguments, {"steps": mfinv.simulate.DEFAULT_STEPS}, stepping, "needs --method particle-mesh"
    )
    _settle(arguments, {"smoothing": 0.0}, not stepping, "does not go with the particle mesh")
    _check_before_work(arguments)
    model: Any = (
        mfinv.Thermal(arguments.amplitude, arguments.temperature, arguments.beta)
        if thermal
        else mfinv.LowResolution(arguments.amplitude, arguments.alpha)
    )

    box = _load(arguments) if loading else _make(arguments)
    survey = mfinv.simulate.observe(
        box,
        model,
        _sightlines(arguments, box),
        snr=arguments.snr,
        floor=arguments.floor,
        pixel=arguments.pixel,
        peculiar_velocities=arguments.peculiar_velocities,
        rng=arguments.rng,
    ).survey
    if not loading:
        box.save(arguments.box)
    print(f"read {arguments.source}: {box}" if loading else f"wrote {arguments.box}: {box}")
    record = readable(record_of(arguments))
    notes = (f"{name}: {text}" for name, text in record.items() if text)
    write_survey(arguments.survey, survey.with_notes(*notes))
    print(f"wrote {arguments.survey}: {survey}, mean flux {survey.values.mean():.3f}")


def _settle(arguments: argparse.Namespace, defaults: dict[str, Any], apply: bool, why: str) -> None:
    """Fill in the defaults of some options, or refuse those given if they do not apply."""
    for name, default in defaults.items():
        if getattr(arguments, name) is None:
            setattr(arguments, name, default if apply else None)
        elif not apply:
            raise InputError(f"{flag_of(name, 'simulate')} {why}")


def _check_before_work(arguments: argparse.Namespace) -> None:
    check_outputs(arguments, "box", "survey")
    for output in filter(None, (arguments.box, arguments.survey)):
        if Path(output).suffix.lower() not in (".h5", ".hdf5"):
            raise InputError(f"cannot write {output}: it is HDF5, so name it .h5 or .hdf5")
    for name in ("snr", "pixel", "spacing"):
        if getattr(arguments, name) is not None:
            positive(getattr(arguments, name), flag_of(name, "simulate"))
    non_negative(arguments.floor, "--zero-flux-noise")
    for n_cells in arguments.shape or ():
        count(n_cells, "--shape")
    if arguments.sightlines is not None:
        count(arguments.sightlines, "--n-sightlines")


def _load(arguments: argparse.Namespace) -> mfinv.simulate.Box:
    return mfinv.simulate.Box.load(
        arguments.source,
        size=arguments.size and _three(arguments.size, "--size"),
        density=arguments.density,
        velocity=arguments.velocity,
        redshift=arguments.redshift,
        kms_per_mpc=arguments.kms_per_mpc,
    )


def _make(arguments: argparse.Namespace) -> mfinv.simulate.Box:
    if arguments.power and not arguments.cosmology:
        raise InputError("--power needs the --cosmology that the table was computed for")
    universe = mfinv.simulate.Universe(
        arguments.cosmology,
        read_power(arguments.power) if arguments.power else None,
        sigma8=arguments.sigma8,
        spectral_index=arguments.spectral_index,
        power_redshift=arguments.power_redshift,
    )
    shape = _three(arguments.shape, "--shape")
    size = _three(arguments.size or [_CELL * n for n in shape], "--size")
    _require_memory_for_survey(arguments, shape, size)
    redshift = _REDSHIFT if arguments.redshift is None else arguments.redshift
    if arguments.method == "particle-mesh":
        return mfinv.simulate.particle_mesh(
            shape, size, redshift, arguments.rng, universe=universe, n_steps=arguments.steps
        )
    make = mfinv.simulate.zeldovich if arguments.method == "zeldovich" else mfinv.simulate.lognormal
    return make(
        shape, size, redshift, arguments.rng, universe=universe, smoothing=arguments.smoothing
    )


def _require_memory_for_survey(
    arguments: argparse.Namespace, shape: list[int], size: list[float]
) -> None:
    """Refuse too many pixels now, rather than once the box has been simulated."""
    x, y, z = (positive(side, "--size") for side in size)
    n_sightlines = arguments.sightlines or _SIGHTLINES
    if arguments.spacing is not None:
        n_sightlines = int(x / arguments.spacing) * int(y / arguments.spacing)
    n_pixels = shape[2] if arguments.pixel is None else max(shape[2], int(z / arguments.pixel))
    mfinv.simulate.require_memory_for_mock(n_sightlines, n_pixels)


def _sightlines(arguments: argparse.Namespace, box: mfinv.simulate.Box) -> Floats:
    if arguments.spacing is not None:
        return mfinv.simulate.regular_sightlines(box, arguments.spacing)
    return mfinv.simulate.random_sightlines(box, arguments.sightlines or _SIGHTLINES, arguments.rng)


def _three(values: list[Any], option: str) -> list[Any]:
    if len(values) not in (1, 3):
        raise InputError(f"{option} takes one number or three, not {len(values)}")
    return values * (3 // len(values))
