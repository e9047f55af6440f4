"""Find the subcommand, run it, and turn its failures into one line."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from mfinv._version import __version__
from mfinv.cli._ranks import is_first_rank, launched_team
from mfinv.errors import ConvergenceWarning

# Each lives in the module of its name, with EXAMPLE, add_arguments(parser) and run(arguments).
# Only the one asked for is imported, since astropy and matplotlib take seconds to load.
COMMANDS = {
    "demo": "invert a mock survey and compare it with the truth; needs no files",
    "info": "say what is in data files, what was dropped and why",
    "map": "make a 3D map from a survey's files",
    "plot": "draw a map, a simulated box or a survey",
    "dachshund": "run a dachshund configuration file",
    "spectrum": "recover the density along one high-resolution spectrum",
    "eos": "measure the temperature of the gas from high-resolution spectra",
    "simulate": "make a simulated box and a mock survey of it",
}

_OPTION = re.compile(r"option '([a-z_]+)'")
FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mfinv: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``mfinv`` with the given arguments and return its exit status."""
    if argv is None:
        _own_the_process()
    if is_first_rank():
        return _main(argv)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return _main(argv)


def _own_the_process() -> None:
    # A batch system's kill then unwinds like Ctrl-C, and leaves no partial file behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Searching the libraries' objects for cycles, on import and on exit, costs more than a solve.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _main(argv: Sequence[str] | None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _parser(words[0] if words else "")
    arguments = parser.parse_args(words)
    if arguments.command is None:
        parser.print_help()
        return 0
    warned: set[type[Warning]] = set()

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        warned.add(category)
        _say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            arguments.team = launched_team(arguments.command, arguments.can_share)
            with arguments.team.together():
                arguments.run(arguments)
        except (ValueError, OSError, MemoryError) as error:
            _say("error", _describe(error))
            return FAILED
        except KeyboardInterrupt:
            _say("error", "interrupted; earlier outputs are untouched")
            return INTERRUPTED
    return NOT_CONVERGED if ConvergenceWarning in warned else 0


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = _Parser(prog="mfinv", description="3D maps of intergalactic gas from the Lyα forest.")
    parser.add_argument("--version", action="version", version=f"mfinv {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if name == chosen:
            module = importlib.import_module(f"mfinv.cli._{name}")
            subparser.epilog = f"example:\n{module.EXAMPLE}"
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run, can_share=hasattr(module, "RUNS_ON_RANKS"))
    return parser


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return f"out of memory: {error}" if isinstance(error, MemoryError) else str(error)


def _say(kind: str, message: object) -> None:
    # The library names its options as Python does.
    text = _OPTION.sub(lambda found: f"option --{found[1].replace('_', '-')}", str(message))
    print(f"mfinv: {kind}: {' '.join(text.split())}", file=sys.stderr)
