"""``mfinv info``: what is in the files."""

import argparse

from mfinv.cli._reading import add_reading_arguments, describe, product_named, read_survey, report
from mfinv.cli._record import readable, toml_of
from mfinv.errors import InputError
from mfinv.io import Map, read_map
from mfinv.io.maps import repeat_warnings

EXAMPLE = """\
  mfinv info spectra/ --quasars catalogue.fits
  mfinv info deltas/ --redshift 2.1 2.6
  mfinv info quasar.fits --error-file quasar_error.fits --quasar-redshift 3.02
  mfinv info map.fits
  mfinv info map.fits --toml > run.toml"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--toml", action="store_true", help="print only the --config that makes a map again"
    )
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    product = product_named(arguments)
    if arguments.toml:
        settings = read_map(arguments.files[0]).settings if product == "mfinv map" else {}
        toml = toml_of(settings, with_checksums=True)
        if not toml:
            raise InputError(f"--toml needs a map from mfinv map, and {arguments.files[0]} is none")
        print(toml, end="")
        return
    match product:
        case "mfinv map":
            map = read_map(arguments.files[0])
            report(_describe_map(map), map.notes)
            repeat_warnings(map)
            toml = toml_of(map.settings, with_checksums=False)
            if toml:
                print(f"\n{toml}", end="")
        case "mfinv posterior" | "mfinv ensemble":
            from mfinv.inference import load

            fit = load(arguments.files[0])
            how = {"model": str(fit.model), "prior": str(fit.prior), "fit": fit.message}
            report({**describe(fit.survey), **how}, fit.survey.notes)
        case "mfinv box":
            from mfinv.simulate import Box

            report({"box": str(Box.load(arguments.files[0]))})
        case _:
            survey = read_survey(arguments)
            report(describe(survey), survey.notes)


def _describe_map(map: Map) -> dict[str, str]:
    lines = {"map": f"{', '.join(map.layers)} of {map.quantity}", "grid": str(map.grid)}
    if map.frame is not None:
        lines["frame"] = str(map.frame)
    return lines | readable(map.settings)
