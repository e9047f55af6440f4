"""``mfinv info``: what is in the files."""

import argparse
import warnings

from mfinv.cli._reading import add_reading_arguments, describe, product_named, read_survey, report
from mfinv.errors import MfinvWarning
from mfinv.io import Map, read_map

EXAMPLE = """\
  mfinv info spectra/ --quasars catalogue.fits
  mfinv info deltas/ --redshift 2.1 2.6
  mfinv info quasar.fits --error-file quasar_error.fits --quasar-redshift 3.02
  mfinv info map.fits"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    match product_named(arguments):
        case "mfinv map":
            map = read_map(arguments.files[0])
            report(_describe_map(map), map.notes)
        case "mfinv posterior" | "mfinv ensemble":
            from mfinv.inference import load

            fit = load(arguments.files[0])
            how = {"model": str(fit.model), "prior": str(fit.prior), "fit": fit.message}
            report({**describe(fit.survey), **how}, fit.survey.notes)
        case "mfinv box":
            from mfinv.simulate import Box

            report({"box": str(Box.load(arguments.files[0]))})
        case _:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MfinvWarning)  # each is also among the notes
                survey = read_survey(arguments)
            report(describe(survey), survey.notes)


def _describe_map(map: Map) -> dict[str, str]:
    lines = {"map": f"{', '.join(map.layers)} of {map.quantity}", "grid": str(map.grid)}
    if map.frame is not None:
        lines["frame"] = str(map.frame)
    return lines | {name: str(value) for name, value in map.settings.items()}
