"""Are the structures real, and how long does it take to find them?

python examples/benchmark_structures.py                   # everything
python examples/benchmark_structures.py mock --seeds 1 --designs clamato
python examples/benchmark_structures.py noise clamato time --shared FOLDER

FOLDER holds challenge/, faults/ and data/. Exits with status 1 if a target is missed.
"""

import argparse
import dataclasses
import functools
import importlib
import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from astropy.table import vstack
from scipy.ndimage import gaussian_filter
from scipy.stats import binomtest

import mfinv
from mfinv.io import Map

KINDS, SIZES = ("void", "overdensity"), (2, 3.5, 5, np.inf)
LIKELY, BANDS = 0.8, (0.2, 0.5, 0.8)
LEAST_P_VALUE, WEB_TOLERANCE, MOST_IN_NOISE = 0.01, 0.1, 2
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


def is_real(table, delta, centres, shift=0):
    """Whether the true gas within half of each radius is beyond the threshold of its kind.

    With a ``shift``, in voxels, the box is first moved, so that only chance can make it so.
    """
    truth = gaussian_filter(np.roll(delta, shift, (0, 1, 2)), table.meta["smoothing"], mode="wrap")
    truth = (truth - truth.mean()) / truth.std()
    in_cores = []
    for row in table:
        x, y, z = np.ix_(*(centres - row[axis] for axis in "xyz"))
        distance = np.sqrt(x**2 + y**2 + z**2)
        in_cores.append(truth[distance <= max(row["radius"] / 2, distance.min())].mean())
    in_cores, is_void = np.array(in_cores), table["kind"] == "void"
    return np.where(is_void, in_cores > table.meta["void_mean"], -in_cores > table.meta["boundary"])


def is_calibrated(label, probability, real):
    """Print each band of probability, and say whether each is real about as often as it says."""
    bands, cells, p_values = np.digitize(probability, BANDS), [], []
    for band in range(len(BANDS) + 1):
        n, n_real = np.count_nonzero(bands == band), np.count_nonzero(real[bands == band])
        said = probability[bands == band].mean() if n else 0.0
        cells.append(f"{n_real} of {n} ({n_real / n:.0%}, said {said:.0%})" if n else "–")
        p_values.append(binomtest(n_real, n, said).pvalue if n else 1.0)
    print(f"| {label} | {' | '.join(cells)} | least p-value {min(p_values):.2g} |")
    return min(p_values) >= LEAST_P_VALUE


def kept_map(folder, name, survey, **options):
    """What make_map gives, or gave before if there is a folder for that."""
    if folder is None:
        return mfinv.make_map(survey, **options)
    path = folder / f"{name}_{options['samples']}.fits"
    if not path.exists():
        mfinv.io.write_map(path, mfinv.make_map(survey, **options))
    return mfinv.io.read_map(path)


def maps_of(challenge, box, name, design, seed, arguments):
    spectra, grid = challenge.observe(box, design, seed), mfinv.Grid(*[challenge.CENTRES] * 3)
    survey = mfinv.Survey.from_arrays(
        spectra.xy, challenge.CENTRES, spectra.delta, spectra.sigma, "delta", challenge.KMS_PER_MPC
    )
    kernel = mfinv.Gaussian(challenge.DESIGNS[design][0])
    wiener = mfinv.invert(survey, mfinv.Linear(), mfinv.SeparablePrior(0.05**0.5, kernel, kernel))
    ours = kept_map(
        arguments.keep,
        f"{name}_{design}_{seed}",
        survey.with_continuum_sigma(spectra.continuum_sigma),
        reference_redshift=challenge.REDSHIFT,
        fwhm=challenge.FWHM_KMS,
        voxel=1 if design == "dense" else None,  # its default is finer than the truth
        samples=arguments.samples or 30,
    )
    return ours, Map.of_survey(survey, grid, {"mean": wiener.mean})


def share(table, kind, low, high):
    rows = table[(table["kind"] == kind) & (table["radius"] >= low) & (table["radius"] < high)]
    return f"{rows['matched'].mean():.0%}" if len(rows) else "–"


def web_against(truth, map):
    """Rows of a type's probability in a voxel, its prior probability, and whether it is true."""
    web = mfinv.cosmic_web(map)
    real = mfinv.cosmic_web(truth, smoothing=web.settings["web_smoothing"])["web"]
    axes = map.grid.x, map.grid.y, map.grid.z
    real = real[np.ix_(*(axis.astype(int).clip(0, len(real) - 1) for axis in axes))]
    is_known, rows = np.isfinite(web["web"]), []
    for code, name in enumerate(mfinv.discovery.WEB_TYPES):
        chance = web[f"{name}_probability"][is_known]
        prior = np.full_like(chance, web.settings[f"{name}_prior_probability"])
        rows.append(np.column_stack([chance, prior, real[is_known] == code]))
    return np.vstack(rows)


def is_web_calibrated(label, probability, real):
    """Voxels are far from independent, so a band is allowed a fixed error."""
    bands = np.digitize(probability, BANDS)
    pairs = [(real[bands == b].mean(), probability[bands == b].mean()) for b in np.unique(bands)]
    print(f"| {label} |", " | ".join(f"{seen:.0%}, said {said:.0%}" for seen, said in pairs), "|")
    return all(abs(seen - said) <= WEB_TOLERANCE for seen, said in pairs)


def mock(arguments):
    challenge, rng = importlib.import_module("challenge"), np.random.default_rng(0)
    grid = mfinv.Grid(*[challenge.CENTRES] * 3)
    found, real, judged, webs = {}, {}, {}, {}
    for number, name in enumerate(("box", "hydro")):
        box = challenge.load(challenge.HERE / f"{name}.npz")
        truth = Map(grid, {"mean": box["delta"]})
        true_table = mfinv.find_structures(truth)
        seeds = range(number, 2 * arguments.seeds, 2)  # or the two boxes would share their noise
        for design, seed in itertools.product(arguments.designs, seeds):
            ours, wiener = maps_of(challenge, box, name, design, seed, arguments)
            for method, map in (("Wiener", wiener), ("mfinv", ours)):
                table = mfinv.find_structures(map)
                found.setdefault((design, method), []).append(matched(table, true_table))
                real.setdefault((design, method), []).append(matched(true_table, table))
            table["real"] = is_real(table, box["delta"], challenge.CENTRES)
            table["by_chance"] = is_real(table, box["delta"], challenge.CENTRES, (21, 32, 43))
            table.meta = {}
            judged.setdefault(name, []).append(table)
            webs.setdefault(name, []).append(web_against(truth, ours))

    bins = [(kind, *SIZES[i : i + 2]) for kind in KINDS for i in range(len(SIZES) - 1)]
    print("purity / completeness, for radii from", SIZES[:-1], "of each of", KINDS)
    for key in found:
        cells = [f"{share(vstack(found[key]), *b)} / {share(vstack(real[key]), *b)}" for b in bins]
        print(f"| {' | '.join((*key, *cells))} |")

    print(f"\nstructures that are real, in bands of probability parted at {BANDS}")
    for name, tables in judged.items():
        table = vstack(tables)
        yield is_calibrated(name, table["probability"], table["real"])
    table = vstack([table for tables in judged.values() for table in tables])
    for kind in KINDS:
        rows = table[table["kind"] == kind]
        is_calibrated(f"both, {kind}", rows["probability"], rows["real"])
        correlation = np.corrcoef(rows["probability"], rows["radius"])[0, 1]
        print(f"  correlation with the radius: {correlation:.2f}")
    is_calibrated(
        "the prior's, against a moved box", table["prior_probability"], table["by_chance"]
    )
    print("these three must fail")
    yield not is_calibrated("shuffled", rng.permutation(table["probability"]), table["real"])
    yield not is_calibrated("the prior's", table["prior_probability"], table["real"])
    yield not is_calibrated("against a moved box", table["probability"], table["by_chance"])

    print("\nvoxels that have a type of the web, in the same bands; the shuffled must fail")
    for name, rows in webs.items():
        probability, prior, is_true = np.vstack(rows).T
        yield is_web_calibrated(name, probability, is_true)
        yield not is_web_calibrated(f"{name}, shuffled", rng.permutation(probability), is_true)
        errors = [np.mean((chance - is_true) ** 2) for chance in (probability, prior)]
        print("  Brier score {:.3f}, and {:.3f} for the prior's".format(*errors))


def noise(arguments):
    script, n_likely = arguments.shared.resolve() / "faults/inputs/noise/make.py", 0
    for seed in range(arguments.noise_seeds):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            subprocess.run([sys.executable, script, str(seed)], cwd=folder, check=True)
            for name, smoothing in (("dense", None), ("sparse", 10.0)):
                survey = mfinv.read(Path(folder, f"{name}.csv"))
                options = {"smoothing": smoothing, "samples": arguments.samples or 20}
                map = kept_map(arguments.keep, f"noise_{name}_{seed}", survey, **options)
                chances, web = mfinv.find_structures(map)["probability"], mfinv.cosmic_web(map)
                n_likely += np.count_nonzero(chances >= LIKELY)
                surest = np.max(
                    [web[f"{t}_probability"] for t in mfinv.discovery.WEB_TYPES], axis=0
                )
                print(
                    f"{name} {seed}: {len(chances)} structures, the likeliest "
                    f"{max(chances, default=0):.2f}; the web is likely in "
                    f"{np.mean(surest[np.isfinite(surest)] >= LIKELY):.1%} of the volume; "
                    f"{len(map.warnings)} warnings",
                    flush=True,
                )
    print(f"{n_likely} structures are at least {LIKELY:.0%} likely")
    yield n_likely <= MOST_IN_NOISE


@functools.cache
def map_of_clamato(shared, n_samples, folder):
    survey = mfinv.read(shared / "data/clamato2017/pixel_radecz.bin", redshift=(2.05, 2.55))
    map, seconds = timed(
        kept_map, folder, "clamato", survey, fwhm=284, matter=True, samples=n_samples
    )
    print(f"the map of CLAMATO, with {n_samples} samples of flux and of matter: {seconds}")
    return map


def clamato(arguments):
    map = map_of_clamato(arguments.shared, arguments.samples or 100, arguments.keep)
    shown = ["ra", "dec", "redshift", "radius", "contrast", "edge", "probability"]
    shown += ["prior_probability", "mass", "mass_error"]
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
        for kind in KINDS:
            print(
                f"likely, {kind}: {(table[table['kind'] == kind]['probability'] >= LIKELY).sum()}"
            )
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
    map = map_of_clamato(arguments.shared, arguments.samples or 100, arguments.keep)
    mfinv.find_structures(Map(map.grid, {"mean": map["mean"]}))  # compiles the loops
    times = []
    for each in (map, ten_times(map)):
        table, seconds = timed(mfinv.find_structures, each)
        print(f"{each.grid.size:,} voxels, {len(table):,} structures: {seconds}", flush=True)
        times.append(seconds.wall)
    print(f"the web of CLAMATO: {timed(mfinv.cosmic_web, map)[1]}")
    yield times[0] <= SECONDS and times[1] <= MOST_SLOWDOWN * times[0]


def main():
    parts = {"mock": mock, "noise": noise, "clamato": clamato, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"among {', '.join(parts)}")
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--designs", nargs="+", default=["sparse", "clamato"])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--samples", type=int, help="(default: 30, 20 of noise, 100 of CLAMATO)")
    parser.add_argument("--noise-seeds", type=int, default=10, help="each gives two maps")
    parser.add_argument("--keep", type=Path, help="a folder in which maps are kept for next time")
    arguments = parser.parse_args()
    sys.path.append(str(arguments.shared / "challenge"))
    are_met = [met for part in arguments.parts or parts for met in parts[part](arguments)]
    print("every target was met" if all(are_met) else "a target was missed")
    return int(not all(are_met))


if __name__ == "__main__":
    sys.exit(main())
