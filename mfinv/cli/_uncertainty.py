"""What ``mfinv map`` can add to a map: errors, samples, and a prior learned from the data."""

import argparse
import dataclasses
from pathlib import Path

from mfinv._support import Floats, count
from mfinv.analysis.validation import fit_prior
from mfinv.cli._choices import Choices, model_of, prior_of, with_scaled_noise
from mfinv.cli._defaults import rounded
from mfinv.cli._reading import report
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.inference import Posterior
from mfinv.io import Map
from mfinv.io.maps import Layer, Setting, require_room
from mfinv.priors import DENSITY, VELOCITY, SeparablePrior
from mfinv.survey import Survey


def add_uncertainty_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--errors``, ``--samples`` and ``--fit-prior``."""
    group = parser.add_argument_group("uncertainty")
    group.add_argument("--errors", action="store_true", help="add each voxel's standard deviation")
    group.add_argument("--samples", type=int, metavar="N", help="add N constrained realisations")
    group.add_argument(
        "--rng", type=int, default=0, metavar="SEED", help="of the samples (default: 0)"
    )
    group.add_argument(
        "--fit-prior",
        action="store_true",
        help="learn the prior's sigma and lengths and the noise's scale; any given are a start",
    )


def check_uncertainty_arguments(arguments: argparse.Namespace) -> None:
    """Refuse what is out of range, or cannot be combined."""
    count(arguments.rng, "--rng", 0)
    if arguments.samples is not None:
        count(arguments.samples, "--samples")
    holds_one_layer = Path(arguments.output).suffix.lower() in (".npy", ".bin")
    for option in ("errors", "samples", "velocity"):
        if getattr(arguments, option) and holds_one_layer:
            raise InputError(f"{arguments.output} cannot hold {option} too: use .fits or .h5")
    if arguments.fit_prior and arguments.velocity:
        raise InputError(
            "--fit-prior learns a separable prior, and --fit-velocity needs a spectrum"
        )
    if arguments.fit_prior and arguments.team.size > 1:
        raise InputError(
            "--fit-prior runs on one process: learn from part of the survey, and pass the options "
            "that it prints"
        )


def require_room_for_layers(arguments: argparse.Namespace, grid: Grid) -> None:
    """Refuse a map whose layers would not fit on the disk, or its errors and samples in memory."""
    n_fields, n_samples = 1 + bool(arguments.velocity), arguments.samples or 0
    require_room(arguments.output, grid, n_fields * (1 + arguments.errors) + n_samples)
    if arguments.errors or n_samples:
        grid._require_memory(4 + n_samples * (1 + bool(arguments.smoothing)))


def learned_choices(survey: Survey, choices: Choices, arguments: argparse.Namespace) -> Choices:
    """The choices that maximise the evidence."""
    # A density's prior mean follows from its σ, so it is learned again about the new mean.
    for _ in range(1 if choices.model == "linear" else 2):
        model, start = model_of(choices, survey, arguments), prior_of(choices, survey, arguments)
        assert isinstance(start, SeparablePrior)
        data = with_scaled_noise(survey, choices)
        learned = fit_prior(data, model, start, robust=arguments.robust)
        assert learned.prior.across is not None
        choices = dataclasses.replace(
            choices,
            length=rounded(learned.prior.across.length, 3),
            length_along=rounded(learned.prior.along.length, 3),
            prior_sigma=rounded(learned.prior.sigma, 3),
            noise_scale=rounded(learned.noise_scale * (choices.noise_scale or 1), 3),
        )
    errors = ", ".join(f"{name} {error:.1%}" for name, error in learned.relative_errors.items())
    report({"learned": f"the options below, with errors of: {errors}"})
    return choices


def with_uncertainty(map: Map, posterior: Posterior, arguments: argparse.Namespace) -> Map:
    """The map with the layers that were asked for, smoothed as it has been."""
    grid, layers = map.grid, dict[str, Layer](map.layers)
    settings = dict[str, Setting](map.settings)

    def smoothed(values: Floats) -> Floats:
        return Map(grid, {"values": values}).smoothed(arguments.smoothing)["values"]

    if arguments.errors:
        settings["prior_mean"] = float(posterior.prior.mean_on(posterior.lattice).mean())
        fields = {"std": DENSITY} | ({"velocity_std": VELOCITY} if arguments.velocity else {})
        for name, field in fields.items():
            if arguments.smoothing is None:
                errors = posterior.errors(grid, field)
            else:
                errors = posterior.errors_of(smoothed, grid, field, rng=arguments.rng)
            layers[name], settings[f"{name}_quality"] = errors.std, errors.quality
            report({name: errors.quality})
    if arguments.samples:
        samples = posterior.sample(grid, arguments.samples, arguments.rng)
        layers["samples"] = samples if arguments.smoothing is None else smoothed(samples)
        settings["rng"] = arguments.rng
    return dataclasses.replace(map, layers=layers, settings=settings)
