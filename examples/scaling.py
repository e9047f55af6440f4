"""A scaling study: vary one thing at a time, and record time, peak memory and iterations.

python examples/scaling.py --output study
python examples/scaling.py --setup cdm forest --sightlines 2000 8000 32000
python examples/scaling.py --setup paper --ranks 1 2 4

Writes scaling.csv and scaling.png. By default, or with several setups, it varies the number of
sightlines under each prior. With one setup it also varies the pixels, the noise, the
preconditioner, the threads and the ranks. Each sweep leaves the rest at the middle of its own list,
or, for the last three, at the first.
"""

import argparse
import csv
import functools
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from mock_surveys import DEFAULT_PIXELS, DEFAULT_SNR, SETUPS
from timed_run import Run

import mfinv

MEASURES = {"seconds": "time (s)", "peak_gb": "peak memory (GB)", "iterations": "CG iterations"}
EVERY_PRIOR = {
    "stripe82": "SeparablePrior",
    "forest": "ForestPrior",
    "forest_velocity": "ForestPrior, velocity",
    "cdm": "PowerSpectrumPrior",
    "cdm_velocity": "PowerSpectrumPrior, velocity",
    "constrained": "ConstrainedPrior",
}


def default_lists(setup, is_alone):
    snr, cores = DEFAULT_SNR[setup], mfinv.get_threads()
    if not is_alone:
        return {
            "sightlines": [1500, 4000, 10_000],
            "pixels": [DEFAULT_PIXELS[setup]],
            "snr": [snr],
            "preconditioner": ["auto"],
            "threads": [cores],
            "ranks": [1],
        }
    doublings = [1 << k for k in range(cores.bit_length())]
    return {
        "sightlines": [100, 200, 400, 800, 1600, 3200],
        "pixels": [64, 128, 256, 512, 1024],
        "snr": [snr / 8, snr / 3, snr, snr * 4],
        "preconditioner": ["auto", "sparse_inverse", "jacobi"],
        "threads": doublings[::-1],
        "ranks": doublings,
    }


def runs_of(setup, arguments):
    """The runs of one setup, each with the name of the quantity that it varies."""
    defaults = default_lists(setup, is_alone=len(arguments.setup) == 1)
    if arguments.quick:
        defaults = {name: values[:1] for name, values in defaults.items()}
        defaults["sightlines"] = [9, 25]
    lists = {name: getattr(arguments, name) or values for name, values in defaults.items()}
    base = {name: values[0] for name, values in lists.items()}
    base |= {name: lists[name][len(lists[name]) // 2] for name in ("sightlines", "pixels", "snr")}
    return [
        (name, Run(setup, **base | {name: value} | ({"threads": 1} if name == "ranks" else {})))
        for name, values in lists.items()
        if len(values) > 1
        for value in values
    ]


def distinct(rows, key):
    return list(dict.fromkeys(row[key] for row in rows))


def draw(rows, path):
    """A column of panels for each sweep, or a row of them if there is only one sweep."""
    names = distinct(rows, "sweep")
    size = (13, 4.6) if len(names) == 1 else (1 + 2.6 * len(names), 7)
    figure = Figure(figsize=size, layout="constrained")
    if len(names) == 1:
        columns = figure.subplots(1, len(MEASURES), squeeze=False)
    else:
        columns = figure.subplots(len(MEASURES), len(names), sharex="col").T
    for name, column in zip(names, columns, strict=True):
        for measure, axes in zip(MEASURES, column, strict=True):
            draw_panel(axes, [row for row in rows if row["sweep"] == name], name, measure)
            if axes.get_subplotspec().is_last_row():
                axes.set_xlabel({"pixels": "pixels a sightline", "snr": "S/N"}.get(name, name))
    for label, axes in zip(MEASURES.values(), columns[0], strict=True):
        axes.set_ylabel(label)
    if len(setups := distinct(rows, "setup")) > 1:
        labels = [EVERY_PRIOR.get(setup, setup) for setup in setups]
        points = columns[0][0].lines[::2]
        figure.legend(points, labels, loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)


def draw_panel(axes, rows, name, measure):
    """One measure against one quantity, with a power law fitted for each setup."""
    for index, setup in enumerate(distinct(rows, "setup")):
        x, y = ([row[key] for row in rows if row["setup"] == setup] for key in (name, measure))
        if name == "preconditioner":
            axes.plot([label.replace("_", "\n") for label in x], y, "o", markersize=9)
            axes.set_ylim(0, 1.1 * max(row[measure] for row in rows))
            continue
        slope, intercept = np.polyfit(np.log(x), np.log(y), 1)
        print(f"{setup}: {measure} ∝ {name}^{slope:.2f}")
        axes.loglog(x, y, "o", color=f"C{index}")
        fitted = np.exp(intercept) * np.power(x, slope)
        axes.loglog(x, fitted, color=f"C{index}", label=f"slope {slope:.2f}")
    if name != "preconditioner":
        ticks = distinct(rows, name)
        axes.set_xticks(ticks, [f"{round(tick, 2):g}" for tick in ticks], rotation=45)
        values = [row[measure] for row in rows]
        axes.set_ylim(min(values) / 1.6, max(values) * 2.5)  # with room for the legend
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_minor_locator(NullLocator())
        axes.legend(frameon=False, fontsize="small", loc="upper left", ncols=3)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--setup", nargs="+", choices=SETUPS)
    for name in ("sightlines", "pixels", "threads", "ranks"):
        parser.add_argument(f"--{name}", nargs="+", type=int, metavar="N")
    parser.add_argument("--snr", nargs="+", type=float)
    parser.add_argument("--preconditioner", nargs="+")
    parser.add_argument("--quick", action="store_true", help="one tiny sweep")
    parser.add_argument("--output", type=Path, default=Path(), help="a folder")
    arguments = parser.parse_args()
    arguments.setup = arguments.setup or (["paper"] if arguments.quick else list(EVERY_PRIOR))
    if not (runs := [run for setup in arguments.setup for run in runs_of(setup, arguments)]):
        parser.error("give two values or more for at least one option")
    arguments.output.mkdir(parents=True, exist_ok=True)
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        measure = functools.cache(lambda run: run.measure(cache))
        for name, run in runs:
            rows.append(row := {"sweep": name, **measure(run)})
            results = ", ".join(f"{label} {row[key]}" for key, label in MEASURES.items())
            print(f"{run.setup}, {name} {row[name]}: {results}", flush=True)
            with (arguments.output / "scaling.csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, row)
                writer.writeheader()
                writer.writerows(rows)
    draw(rows, arguments.output / "scaling.png")
    print(f"wrote scaling.csv and scaling.png in {arguments.output}")


if __name__ == "__main__":
    main()
