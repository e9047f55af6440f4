"""A scaling study: vary one thing at a time, and record time, peak memory and iterations.

python examples/scaling.py --output study
python examples/scaling.py --setup stripe82 --sightlines 1000 4000 16000 --ranks 1 2 4

Writes scaling.csv and scaling.png. Each sweep leaves the rest at the middle of its own list, or,
for the preconditioner, threads and ranks, at the first.
"""

import argparse
import csv
import functools
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from mock_surveys import DEFAULT_SNR, SETUPS
from timed_run import Run

import mfinv

MEASURES = {"seconds": "time (s)", "peak_gb": "peak memory (GB)", "iterations": "CG iterations"}


def sweeps_of(arguments):
    """For each quantity, the runs that vary it."""
    snr, cores = DEFAULT_SNR[arguments.setup], mfinv.get_threads()
    doublings = [1 << k for k in range(cores.bit_length())]
    defaults = {
        "sightlines": [100, 200, 400, 800, 1600, 3200],
        "pixels": [64, 128, 256, 512, 1024],
        "snr": [snr / 8, snr / 3, snr, snr * 4],
        "preconditioner": ["auto", "sparse_inverse", "jacobi"],
        "threads": doublings[::-1],
        "ranks": doublings,
    }
    if arguments.quick:
        defaults = {name: values[:1] for name, values in defaults.items()}
        defaults["sightlines"] = [9, 25]
    lists = {name: getattr(arguments, name) or values for name, values in defaults.items()}
    base = {name: values[0] for name, values in lists.items()}
    base |= {name: lists[name][len(lists[name]) // 2] for name in ("sightlines", "pixels", "snr")}
    return {
        name: [
            Run(
                arguments.setup,
                **base | {name: value} | ({"threads": 1} if name == "ranks" else {}),
            )
            for value in values
        ]
        for name, values in lists.items()
        if len(values) > 1
    }


def draw(rows, path):
    names = list(dict.fromkeys(row["sweep"] for row in rows))
    figure = Figure(figsize=(1 + 2.6 * len(names), 7), layout="constrained")
    panels = figure.subplots(len(MEASURES), len(names), squeeze=False, sharex="col")
    for name, column in zip(names, panels.T, strict=True):
        x = [row[name] for row in rows if row["sweep"] == name]
        for measure, axes in zip(MEASURES, column, strict=True):
            y = [row[measure] for row in rows if row["sweep"] == name]
            if name == "preconditioner":
                axes.bar([label.replace("_", "\n") for label in x], y)
                continue
            slope, intercept = np.polyfit(np.log(x), np.log(y), 1)
            print(f"{measure} ∝ {name}^{slope:.2f}")
            axes.loglog(x, y, "o")
            axes.loglog(x, np.exp(intercept) * np.power(x, slope), label=f"slope {slope:.2f}")
            axes.set_xticks(x, [f"{value:.4g}" for value in x], rotation=45)
            ticks = np.geomspace(min(y) / 1.5, max(y) * 1.5, 4)
            ticks = [float(f"{tick:.2g}") for tick in ticks]
            axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.xaxis.set_minor_locator(NullLocator())
            axes.yaxis.set_minor_locator(NullLocator())
            axes.legend(frameon=False)
        column[-1].set_xlabel({"pixels": "pixels a sightline", "snr": "S/N"}.get(name, name))
    for label, axes in zip(MEASURES.values(), panels[:, 0], strict=True):
        axes.set_ylabel(label)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--setup", choices=SETUPS, default="paper")
    for name in ("sightlines", "pixels", "threads", "ranks"):
        parser.add_argument(f"--{name}", nargs="+", type=int, metavar="N")
    parser.add_argument("--snr", nargs="+", type=float)
    parser.add_argument("--preconditioner", nargs="+")
    parser.add_argument("--quick", action="store_true", help="one tiny sweep")
    parser.add_argument("--output", type=Path, default=Path(), help="a folder")
    arguments = parser.parse_args()
    if not (sweeps := sweeps_of(arguments)):
        parser.error("give two values or more for at least one option")
    arguments.output.mkdir(parents=True, exist_ok=True)
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        measure = functools.cache(lambda run: run.measure(cache))
        for name, runs in sweeps.items():
            for run in runs:
                rows.append(row := {"sweep": name, **measure(run)})
                results = ", ".join(f"{label} {row[key]}" for key, label in MEASURES.items())
                print(f"{name} {row[name]}: {results}", flush=True)
                with (arguments.output / "scaling.csv").open("w", newline="") as file:
                    writer = csv.DictWriter(file, row)
                    writer.writeheader()
                    writer.writerows(rows)
    draw(rows, arguments.output / "scaling.png")
    print(f"wrote scaling.csv and scaling.png in {arguments.output}")


if __name__ == "__main__":
    main()
