"""Time whole surveys against mfinv's targets. Exits with status 1 if one is missed.

python examples/benchmark_survey.py                  # all of them: a quarter of an hour
python examples/benchmark_survey.py stripe82 ranks
"""

import argparse
import functools
import sys
import tempfile

from timed_run import Run


def stripe82(measure):
    result = measure(Run.of("stripe82", 9_000))
    yield "seconds", result["seconds"], 15
    yield "GB", result["peak_gb"], 3


def tenfold(measure):
    small, large = (measure(Run.of("stripe82", n)) for n in (9_000, 90_000))
    yield "times the time", large["seconds"] / small["seconds"], 13
    yield "times the memory", large["peak_gb"] / small["peak_gb"], 13


def nonlinear(measure):
    result = measure(Run.of("paper", 10_000))
    yield "seconds", result["seconds"], 180
    yield "GB", result["peak_gb"], 4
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


CASES = {
    case.__name__: case
    for case in (stripe82, tenfold, nonlinear, iterations, ranks, nonlinear_ranks)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"among {', '.join(CASES)}")
    parser.add_argument("--cache", help="a folder in which to keep the mock surveys")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    missed = False
    with tempfile.TemporaryDirectory() as scratch:

        @functools.cache
        def measure(run):
            result = run.measure(arguments.cache or scratch)
            print("   ", ", ".join(f"{name} {value}" for name, value in result.items()), flush=True)
            return result

        for name in arguments.cases or CASES:
            print(name, flush=True)
            for what, value, limit in CASES[name](measure):
                missed |= value > limit
                print(f"  {value:8.3g} {what} (at most {limit:g}){' MISSED' * (value > limit)}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
