"""Time whole surveys against mfinv's targets. Exits with status 1 if one is missed.

python examples/benchmark_survey.py                  # all but desi: about half an hour
python examples/benchmark_survey.py forest picca raw forest_errors
python examples/benchmark_survey.py desi --cache FOLDER
"""

import argparse
import functools
import sys
import tempfile

import numpy as np
from benchmark_desi import deltas_in, desi, report
from timed_run import Run, timed_command

import mfinv


def stripe82(measure):
    result = measure(Run.of("stripe82", 9_000))
    yield "seconds", result["seconds"], 15
    yield "GB", result["peak_gb"], 3


def tenfold(measure, setup="stripe82", limit=13):
    small, large = (measure(Run.of(setup, n)) for n in (9_000, 90_000))
    yield "times the time", large["seconds"] / small["seconds"], limit
    yield "times the memory", large["peak_gb"] / small["peak_gb"], limit


def forest(measure, setup="forest"):
    result = measure(Run.of(setup, 9_000))
    yield "seconds", result["seconds"], 8
    yield "GB", result["peak_gb"], 1.5


def picca(measure):
    return forest(measure, "picca")


def raw(measure):
    return forest(measure, "raw")


def forest_tenfold(measure):
    return tenfold(measure, "forest", 12)


def picca_tenfold(measure):
    return tenfold(measure, "picca", 12)


def forest_errors(measure, setup="forest"):
    for smoothing in (0.0, 13.0):
        result = measure(Run.of(setup, 9_000, errors=smoothing))
        yield f"seconds, smoothed by {smoothing:g}", result["errors_seconds"], 60
        yield "from exact", result["errors_miss"], 0.03


def picca_errors(measure):
    return forest_errors(measure, "picca")


def nonlinear(measure):
    result = measure(Run.of("paper", 10_000))
    yield "seconds", result["seconds"], 50
    yield "GB", result["peak_gb"], 2
    yield "CG iterations in the longest solve", result["most_iterations"], 30


def iterations(measure):
    for n in (100, 900):
        yield f"CG iterations at {n} sightlines", measure(Run.of("paper", n))["most_iterations"], 30


def ranks(measure, setup="stripe82", n_sightlines=36_000):
    one, two = (measure(Run.of(setup, n_sightlines, threads=1, ranks=n)) for n in (1, 2))
    yield "of the time of one rank", two["seconds"] / one["seconds"], 1 / 1.6
    yield "of its memory, each", two["peak_gb"] / one["peak_gb"], 0.65


def nonlinear_ranks(measure):
    return ranks(measure, "paper", 10_000)


def command_ranks(cache):
    """``mfinv map --errors``, which learns the prior too, on one thread a rank."""
    deltas, seconds, maps = deltas_in(cache, 6_000), [], []
    for n in (1, 2):
        output = deltas.with_suffix(f".{n}.fits")
        words = "map", deltas, "-o", output, "--smooth-map", 13, "--errors"
        seconds.append(timed_command(words, ranks=n, threads=1)["seconds"])
        maps.append(mfinv.io.read_map(output))
    print(f"    {seconds[0]} s on one rank, and {seconds[1]} s on two")
    yield "of the time of one rank", seconds[1] / seconds[0], 0.62
    for layer in ("mean", "std"):
        one, two = (map[layer] for map in maps)
        yield f"between the two of {layer}", np.linalg.norm(two - one) / np.linalg.norm(one), 1e-3


RUNS = (
    *(stripe82, tenfold, forest, picca, raw, forest_tenfold, picca_tenfold),
    *(forest_errors, picca_errors, nonlinear, iterations, ranks, nonlinear_ranks),
)
COMMANDS = command_ranks, desi
CASES = {case.__name__: case for case in (*RUNS, *COMMANDS)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"among {', '.join(CASES)}")
    parser.add_argument("--cache", help="a folder in which to keep the mock surveys")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    missed = False
    with tempfile.TemporaryDirectory() as scratch:
        cache = arguments.cache or scratch

        @functools.cache
        def measure(run):
            result = run.measure(cache)
            print("   ", ", ".join(f"{name} {value}" for name, value in result.items()), flush=True)
            return result

        for name in arguments.cases or [name for name in CASES if name != "desi"]:
            print(name, flush=True)
            case = CASES[name]
            missed |= report(case(measure if case in RUNS else cache))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
