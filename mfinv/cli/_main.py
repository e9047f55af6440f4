"""Find the subcommand, run it, and turn its failures into one line."""

import argparse
import contextlib
import importlib
import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from mfinv._version import __version__
from mfinv.cli._flags import flag_of, in_todays_words
from mfinv.cli._process import Interruption, Patient, owning_the_process
from mfinv.errors import ConvergenceWarning, options_as_flags

# Each lives in the module of its name, with EXAMPLE, add_arguments(parser) and run(arguments).
# Only the one asked for is imported, since astropy and matplotlib take seconds to load.
COMMANDS = {
    "demo": "invert a mock survey and compare it with the truth; needs no files",
    "info": "say what is in data files, what was dropped and why",
    "deltas": "fit the continua of raw spectra, and write their deltas as picca does",
    "map": "make a 3D map from a survey's files",
    "plot": "draw a map, a simulated box or a survey",
    "find": "list the voids and overdensities in a map",
    "web": "add the cosmic web to a map: voids, sheets, filaments and nodes",
    "galaxies": "read a map at the galaxies of a catalogue, and stack it around them",
    "view": "write a page that shows a map in 3D, or a file for ParaView",
    "dachshund": "run a dachshund configuration file",
    "spectrum": "recover the density along one high-resolution spectrum",
    "eos": "measure the temperature of the gas from high-resolution spectra",
    "simulate": "make a simulated box and a mock survey of it",
}
_SHARED_AMONG_RANKS = ("deltas", "map", "dachshund")

_OPTION = re.compile(r"option '([a-z_]+)'")
_MOST_NAMED = 6
FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mfinv: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``mfinv`` with the given arguments and return its exit status."""
    interruption, output = Interruption(), Patient(sys.stdout)
    written: list[str] = []
    with contextlib.ExitStack() as stack:
        try:
            if argv is None:
                stack.enter_context(owning_the_process(interruption))
            stack.enter_context(contextlib.redirect_stdout(output))
            stack.enter_context(contextlib.redirect_stderr(Patient(sys.stderr)))
            status = _run(list(sys.argv[1:] if argv is None else argv), written, stack)
        except BaseException as error:
            # A library that is interrupted as it loads may raise something else.
            if interruption.happened or isinstance(error, KeyboardInterrupt):
                _say("error", _describe_interruption(written))
                return INTERRUPTED
            # Under a low ulimit -v, it is an import that fails.
            if isinstance(error, ValueError | OSError | MemoryError | ImportError):
                _say("error", _describe(error))
                return FAILED
            if not (isinstance(error, SystemExit) and output.failure):
                raise
        if output.failure:
            _say("error", f"cannot write to standard output: {output.failure}")
            return FAILED
    return status


def _run(words: list[str], written: list[str], stack: contextlib.ExitStack) -> int:
    """Run the command. What is put on ``stack`` lasts until any failure has been reported."""
    from mfinv._support import recording_reads, recording_writes
    from mfinv.cli._ranks import launched_team
    from mfinv.parallel import ALONE

    warned: set[type[Warning]] = set()

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        warned.add(category)
        _say("warning", message)

    stack.enter_context(recording_writes(written))
    stack.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", ConvergenceWarning)
    warnings.showwarning = show  # type: ignore[assignment]
    command = words[0] if words else ""
    stack.enter_context(options_as_flags(lambda name: flag_of(name, command)))
    team = (
        launched_team(in_todays_words(command, words)) if command in _SHARED_AMONG_RANKS else ALONE
    )
    if team.rank:  # only the first rank prints
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
    if command not in COMMANDS:
        parser = _parser("")
        parser.parse_args(words)  # which exits, unless there are no words
        parser.print_help()
        return 0
    arguments = _parsed(words)
    arguments.team = team
    with team.together(), recording_reads(arguments.origin.opened):
        arguments.run(arguments)
    return NOT_CONVERGED if ConvergenceWarning in warned else 0


def _parsed(words: list[str]) -> argparse.Namespace:
    """A command's arguments: those that were typed, and any others from its ``--config``."""
    from mfinv.cli._config import as_typed, as_words, overridden, read_config
    from mfinv.cli._record import Origin

    command, *given = in_todays_words(words[0], words)
    lenient = _parser_of(command)
    for action in lenient._actions:
        action.required = False  # the file may supply it
    config = getattr(lenient.parse_args(given), "config_file", None)
    parser, options = _parser_of(command), as_typed(lenient, given)
    checksums: dict[str, str] = {}
    if config is not None:
        stored, checksums = read_config(config, command, parser)
        options = overridden(parser, stored, options)
        given = as_words(parser, options)
        del options["config"]
    origin = Origin(words, options, checksums)
    return parser.parse_args(given, argparse.Namespace(command=command, origin=origin))


def _parser(chosen: str) -> argparse.ArgumentParser:
    """The parser of ``mfinv`` itself, in which only the chosen command has its options."""
    parser = _Parser(prog="mfinv", description="3D maps of intergalactic gas from the Lyα forest.")
    parser.add_argument("--version", action="version", version=f"mfinv {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary)
        if name == chosen:
            _add_options(subparser, name)
    return parser


def _parser_of(command: str) -> argparse.ArgumentParser:
    parser = _Parser(prog=f"mfinv {command}")
    _add_options(parser, command)
    return parser


def _add_options(parser: argparse.ArgumentParser, command: str) -> None:
    module, summary = importlib.import_module(f"mfinv.cli._{command}"), COMMANDS[command]
    parser.description = f"{summary[0].upper()}{summary[1:]}."
    parser.epilog = f"example:\n{module.EXAMPLE}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    module.add_arguments(parser)
    if command in _SHARED_AMONG_RANKS:
        help = "work alone, even under mpiexec or srun"
        parser.add_argument("--no-mpi", action="store_true", help=help)
    if command != "dachshund":  # which has a configuration of its own
        help = "options in TOML; any that are typed override them"
        parser.add_argument("--config", metavar="FILE", dest="config_file", help=help)
    files = [action.dest for action in parser._actions if action.metavar == "FILE"]
    parser.set_defaults(run=module.run, file_options=files)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory: {str(error) or 'ask for less, or raise the limit of the job'}"
    return str(error)


def _describe_interruption(written: list[str]) -> str:
    if not written:
        return "interrupted; earlier outputs are untouched"
    names = list(dict.fromkeys(written))
    if len(names) > _MOST_NAMED:
        return f"interrupted after writing {len(names):,} files, from {names[0]} to {names[-1]}"
    return f"interrupted after writing {', '.join(names)}, and nothing else"


def _say(kind: str, message: object) -> None:
    # The library names its options as Python does.
    text = _OPTION.sub(lambda found: f"option {flag_of(found[1])}", str(message))
    print(f"mfinv: {kind}: {' '.join(text.split())}", file=sys.stderr)
