"""Find the subcommand, run it, and turn its failures into one line.

Nothing slow is imported at the top, so that the command is ready for Ctrl-C early.
"""

import argparse
import atexit
import contextlib
import errno
import gc
import importlib
import io
import logging
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, TextIO

from mfinv._version import __version__
from mfinv.cli._flags import flag_of, in_todays_words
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
_SAME_REQUEST = 1.0  # seconds: a scheduler and a launcher may each pass one signal on


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mfinv: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``mfinv`` with the given arguments and return its exit status."""
    interruption, output = _Interruption(), _Patient(sys.stdout)
    written: list[str] = []
    with contextlib.ExitStack() as stack:
        try:
            if argv is None:
                stack.enter_context(_owning_the_process(interruption))
            stack.enter_context(contextlib.redirect_stdout(output))
            stack.enter_context(contextlib.redirect_stderr(_Patient(sys.stderr)))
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
    if arguments.verbose:
        stack.enter_context(_showing_the_log())
    with team.together(), recording_reads(arguments.origin.opened):
        arguments.run(arguments)
    return NOT_CONVERGED if ConvergenceWarning in warned else 0


@contextlib.contextmanager
def _showing_the_log() -> Iterator[None]:
    logger = logging.getLogger("mfinv")
    level = logger.level
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("mfinv: %(asctime)s %(message)s", "%H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


def _parsed(words: list[str]) -> argparse.Namespace:
    """A command's arguments: those that were typed, and any others from its ``--config``."""
    from mfinv.cli._config import as_typed, as_words, overridden, read_config
    from mfinv.cli._record import Origin

    command, *given = in_todays_words(words[0], words)
    lenient = _parser_of(command)
    for action in lenient._actions:
        action.required = False  # the file may supply it
    config = getattr(lenient.parse_args(given), "config_file", None)
    parser = _parser_of(command)
    options = as_typed(parser, given)
    checksums: dict[str, str] = {}
    if config is not None:
        stored, checksums = read_config(config, command, parser)
        options = overridden(parser, stored, options)
        given = as_words(parser, options)
        del options["config"]
    options.pop("verbose", None)  # which changes no result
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
    module = importlib.import_module(f"mfinv.cli._{command}")
    summary = COMMANDS[command]
    parser.description = f"{summary[0].upper()}{summary[1:]}."
    parser.epilog = f"example:\n{module.EXAMPLE}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    module.add_arguments(parser)
    if command in _SHARED_AMONG_RANKS:
        help = "work alone, even under mpiexec or srun"
        parser.add_argument("--no-mpi", action="store_true", help=help)
    help = "tell each stage, its time, and the methods chosen"
    parser.add_argument("--verbose", action="store_true", help=help)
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


class _Interruption:
    """Ctrl-C, or a scheduler's SIGTERM. Both unwind the work, which leaves no partial file."""

    def __init__(self) -> None:
        self.happened = False
        self._deaf_until = 0.0

    def __call__(self, number: int, frame: object) -> None:
        if time.monotonic() >= self._deaf_until:
            self.happened = True
            self._deaf_until = time.monotonic() + _SAME_REQUEST
            raise KeyboardInterrupt

    def repeat_if_lost(self, lost: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception in a destructor or a callback, of which Numba has many."""
        if lost.exc_type is not KeyboardInterrupt:
            sys.__unraisablehook__(lost)
            return
        self._deaf_until = 0.0
        threading.Timer(0.01, signal.raise_signal, [signal.SIGTERM]).start()


@contextlib.contextmanager
def _owning_the_process(interruption: _Interruption) -> Iterator[None]:
    """Set up a process that runs one command and ends."""
    numbers = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as it is in a background job
        numbers.append(signal.SIGINT)
    for number in numbers:
        signal.signal(number, interruption)
    sys.unraisablehook = interruption.repeat_if_lost
    # Searching the libraries' objects for cycles, on import and on exit, costs more than a solve.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        for stream in filter(None, (sys.stdout, sys.stderr)):
            try:
                stream.flush()
            except OSError:  # already reported, and Python would complain again as it exits
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Patient(io.TextIOBase):
    """A stream that reports a failed write later, so that a full log does not stop the work."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.failure: str | None = None

    def write(self, text: str) -> int:
        try:
            if self._stream is None:
                raise OSError(errno.EBADF, "it is closed")
            self._stream.write(text.encode(self.encoding, "backslashreplace").decode(self.encoding))
            self._stream.flush()
        except OSError as error:
            self.failure = self.failure or error.strerror
        return len(text)

    @property
    def encoding(self) -> Any:  # type: ignore[override]
        return getattr(self._stream, "encoding", None) or "utf-8"

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def fileno(self) -> int:
        return super().fileno() if self._stream is None else self._stream.fileno()
