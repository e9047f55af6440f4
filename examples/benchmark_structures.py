"""Are the structures real, and how long does it take to find them?

python examples/benchmark_structures.py                   # everything
python examples/benchmark_structures.py mock --seeds 1 --designs clamato
python examples/benchmark_structures.py clamato time --shared FOLDER

FOLDER holds challenge/ and data/. Exits with status 1 if a target is missed.
"""

import argparse
import dataclasses
import functools
import importlib
import sys
import time
from pathlib import Path

import numpy as np
from astropy.table import vstack

import mfinv
from mfinv.io import Map

KINDS, SIZES = ("void", "overdensity"), (2, 3.5, 5, np.inf)
LIKELY, LEAST_PURITY = 0.8, 0.75
HYPERION, ZFIRE = (2.43, 2.48), (150.094, 2.252, 2.098)
SECONDS, MOST_SLOWDOWN = 60, 13


def centres_of(table):
    return np.column_stack([table[axis] for axis in "xyz"])


def matched(table, others):
    """The table with a column that says whether another of its kind is centred within each."""
    apart = np.linalg.norm(centres_of(table)[:, None] - centres_of(others), axis=-1)
    is_alike = table["kind"].value[:, None] == others["kind"].value
    table = table.copy()
    table["matched"], table.meta = (is_alike & (apart <= table["radius"].value[:, None])).any(1), {}
    return table


def maps_of(challenge, box, design, seed, n_samples):
    spectra, grid = challenge.observe(box, design, seed), mfinv.Grid(*[challenge.CENTRES] * 3)
    survey = mfinv.Survey.from_arrays(
        spectra.xy, challenge.CENTRES, spectra.delta, spectra.sigma, "delta", challenge.KMS_PER_MPC
    )
    kernel = mfinv.Gaussian(challenge.DESIGNS[design][0])
    wiener = mfinv.invert(survey, mfinv.Linear(), mfinv.SeparablePrior(0.05**0.5, kernel, kernel))
    ours = mfinv.make_map(
        survey.with_continuum_sigma(spectra.continuum_sigma),
        reference_redshift=challenge.REDSHIFT,
        fwhm=challenge.FWHM_KMS,
        voxel=1 if design == "dense" else None,  # its default is finer than the truth
        samples=n_samples,
    )
    return {"mfinv": ours, "Wiener": Map.of_survey(survey, grid, {"mean": wiener.mean})}


def share(table, kind, low, high):
    rows = table[(table["kind"] == kind) & (table["radius"] >= low) & (table["radius"] < high)]
    return f"{rows['matched'].mean():.0%}" if len(rows) else "–"


def mock(arguments):
    challenge = importlib.import_module("challenge")
    box, grid = challenge.load(), mfinv.Grid(*[challenge.CENTRES] * 3)
    truth = mfinv.find_structures(Map(grid, {"mean": box["delta"]}))
    bins = [(kind, *SIZES[i : i + 2]) for kind in KINDS for i in range(len(SIZES) - 1)]
    print("purity / completeness, for radii from", SIZES[:-1], "of each of", KINDS)
    for design in arguments.designs:
        tables = {"mfinv": [], "Wiener": []}
        for seed in range(arguments.seeds):
            for name, map in maps_of(challenge, box, design, seed, arguments.samples or 30).items():
                tables[name].append(mfinv.find_structures(map))
        for name, each in tables.items():
            found = vstack([matched(table, truth) for table in each])
            real = vstack([matched(truth, table) for table in each])
            cells = [f"{share(found, *bin)} / {share(real, *bin)}" for bin in bins]
            print(f"| {design} | {name} | {' | '.join(cells)} |", flush=True)
        found = vstack([matched(table, truth) for table in tables["mfinv"]])
        level = np.digitize(found["probability"], [0.5, LIKELY])
        for index, label in enumerate(("below 0.5", f"0.5 to {LIKELY}", f"{LIKELY} or more")):
            rows = found[level == index]
            by_kind = ", ".join(f"{kind} {share(rows, kind, 0, np.inf)}" for kind in KINDS)
            print(f"  given {label}: {rows['matched'].sum()} of {len(rows)} are real ({by_kind})")
        yield rows["matched"].mean() >= LEAST_PURITY


@functools.cache
def map_of_clamato(shared, n_samples):
    survey = mfinv.read(shared / "data/clamato2017/pixel_radecz.bin", redshift=(2.05, 2.55))
    map, seconds = timed(mfinv.make_map, survey, fwhm=284, matter=True, samples=n_samples)
    print(f"the map of CLAMATO, with {n_samples} samples of flux and of matter: {seconds}")
    return map


def clamato(arguments):
    map = map_of_clamato(arguments.shared, arguments.samples or 100)
    shown = ["ra", "dec", "redshift", "radius", "contrast", "edge", "probability"]
    shown += ["mass", "mass_error"]
    for smoothing in (None, 4):
        table = mfinv.find_structures(map, smoothing=smoothing)
        for column in table.columns.values():
            column.format = ".6g" if column.dtype.kind == "f" else None
        dense = table[table["kind"] == "overdensity"]
        in_hyperion = (dense["redshift"] > HYPERION[0]) & (dense["redshift"] < HYPERION[1])
        print(
            f"\nsmoothed by {table.meta['smoothing']:g}: {len(table) - len(dense)} voids", end=" "
        )
        print(f"fill {table.meta['void_share']:.1%}; {len(dense)} overdensities")
        print(f"at Hyperion, the ranks {np.flatnonzero(in_hyperion) + 1}:")
        dense[in_hyperion][shown].pprint_all()
        apart = np.linalg.norm(centres_of(table) - map.frame.from_sky(*ZFIRE), axis=1)
        table["apart"] = apart
        print("nearest the ZFIRE cluster:")
        table[np.argsort(apart)[:3]]["kind", "apart", *shown].pprint_all()
        cluster = type(table)(rows=[ZFIRE], names=["ra", "dec", "redshift"])
        mfinv.at_galaxies(map, cluster, smoothing=table.meta["smoothing"]).pprint_all()
        yield bool((dense[in_hyperion]["probability"] >= LIKELY).any())


@dataclasses.dataclass
class Seconds:
    wall: float
    cpu: float

    def __str__(self):
        return f"{self.wall:.1f} s ({self.cpu:.1f} s of CPU)"


def timed(function, *arguments, **options):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return result, Seconds(time.perf_counter() - wall, time.process_time() - cpu)


def ten_times(map):
    """The map ten times over, side by side."""
    grid, width = map.grid, len(map.grid.y) * np.diff(map.grid.y)[0]
    y = np.concatenate([grid.y + n * width for n in range(10)])
    lines = np.vstack([map.sightlines + np.array([0, n * width, 0, 0]) for n in range(10)])
    layers = {name: np.tile(map[name].astype(np.float32), (10, 1)) for name in map.layers}
    return Map(mfinv.Grid(grid.x, y, grid.z), layers, map.quantity, map.frame, lines)


def timing(arguments):
    map = map_of_clamato(arguments.shared, arguments.samples or 100)
    mfinv.find_structures(Map(map.grid, {"mean": map["mean"]}))  # compiles the loops
    times = []
    for each in (map, ten_times(map)):
        table, seconds = timed(mfinv.find_structures, each)
        print(f"{each.grid.size:,} voxels, {len(table):,} structures: {seconds}", flush=True)
        times.append(seconds.wall)
    print(f"the web of CLAMATO: {timed(mfinv.cosmic_web, map)[1]}")
    yield times[0] <= SECONDS and times[1] <= MOST_SLOWDOWN * times[0]


def main():
    parts = {"mock": mock, "clamato": clamato, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"among {', '.join(parts)}")
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--designs", nargs="+", default=["sparse", "clamato", "dense"])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--samples", type=int, help="(default: 30 of a mock, and 100 of CLAMATO)")
    arguments = parser.parse_args()
    sys.path.append(str(arguments.shared / "challenge"))
    are_met = [met for part in arguments.parts or parts for met in parts[part](arguments)]
    print("every target was met" if all(are_met) else "a target was missed")
    return int(not all(are_met))


if __name__ == "__main__":
    sys.exit(main())
