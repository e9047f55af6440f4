"""Run code in a forked process, where limits and signals harm nothing and imports cost nothing."""

import multiprocessing
import os
import sys
import warnings

from mfinv.cli import main


def in_child(function, *arguments):
    """The exit status, which is what ``function`` returns, and the lines of standard error."""
    with warnings.catch_warnings():
        reader, writer = os.pipe()  # a file would fall under the child's limits

        def run():
            os.dup2(writer, 2)
            sys.stderr = os.fdopen(2, "w", 1, "utf-8")
            sys.exit(function(*arguments))

        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        process = multiprocessing.get_context("fork").Process(target=run)
        process.start()
        os.close(writer)
        with os.fdopen(reader, encoding="utf-8") as errors:
            lines = errors.read().splitlines()
        process.join()
        return process.exitcode, lines


def command(*words):
    """Run mfinv as its own program would, with the signals and streams in its hands."""
    sys.argv = ["mfinv", *words]
    return main()
