"""``mfinv deltas``: from raw spectra to picca's files of deltas, and a picture of the fit."""

import argparse
from dataclasses import fields

import numpy as np

from mfinv._support import atomic_path, counted, expanded
from mfinv.cli._outputs import check_outputs
from mfinv.cli._reading import (
    add_cuts,
    add_raw_arguments,
    add_table_arguments,
    report,
    table_options,
)
from mfinv.cli._record import record_of, toml_of
from mfinv.io.archive import Companions, check_delta_folder, write_deltas
from mfinv.io.formats import TableOptions
from mfinv.io.surveys import FOREST, Cuts, extract_deltas
from mfinv.parallel import Team

EXAMPLE = """\
  mfinv deltas spectra/ --quasars catalogue.fits -o deltas/
  mfinv deltas spectra/ --quasars catalogue.fits --sky-mask sky.txt --dlas dlas.fits
  mfinv map deltas/"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILES", help="spectra, folders or globs")
    out = parser.add_argument_group("output")
    out.add_argument("-o", "--output", default="deltas", metavar="FOLDER", help="(default: deltas)")
    picture = out.add_mutually_exclusive_group()
    picture.add_argument(
        "--picture", metavar="FILE", help="the fit (default: continua.png in the folder)"
    )
    picture.add_argument("--no-picture", action="store_true", help="draw nothing")
    add_raw_arguments(parser)
    add_cuts(parser)
    parser.set_defaults(mask=[], forest=FOREST)
    add_table_arguments(parser.add_argument_group("what the files leave open"))


def run(arguments: argparse.Namespace) -> None:
    team: Team = arguments.team
    folder = check_delta_folder(arguments.output)
    picture = arguments.picture or folder / "continua.png"
    # A picture in the new folder cannot be checked yet, since the folder may not exist.
    if arguments.picture and expanded(picture).parent.resolve() != folder.resolve():
        check_outputs(arguments, "picture")
    cuts = Cuts.checked(
        arguments.ra, arguments.dec, arguments.redshift, arguments.wavelength, arguments.mask
    )
    companions = Companions(*(getattr(arguments, field.name) for field in fields(Companions)))
    options = TableOptions(**table_options(arguments))
    deltas, keep, notes = extract_deltas(
        arguments.files, companions, cuts, arguments.forest, options, team
    )
    n_forests = round(team.sum(write_deltas(folder, deltas, keep, team)))
    record = record_of(arguments)
    if not team.rank:
        with atomic_path(folder / "Log" / "run.toml") as scratch:
            scratch.write_text(toml_of(record, with_checksums=True), "utf-8", errors="replace")
    pixels = counted(round(team.sum(np.count_nonzero(keep))), "pixel")
    report({"deltas": f"{counted(n_forests, 'forest')}, {pixels}"}, notes)
    report({"wrote": f"{folder / 'Delta'} and {folder / 'Log'}"})
    if not (arguments.no_picture or team.rank):
        from mfinv import plot

        plot.save(plot.continua(deltas), picture)
        report({"wrote": str(picture)})
