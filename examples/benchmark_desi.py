"""Map a DESI-sized mock from picca files with the command, and check patches of the map.

python examples/benchmark_desi.py --share 0.025      # a fortieth of DESI: a minute or two
python examples/benchmark_desi.py --cache FOLDER     # all of it: the folder takes 15 GB
python examples/benchmark_desi.py --share 0.05 --tracers   # what as many quasars add to the cost
"""

import argparse
import multiprocessing
import sys
import tempfile
from pathlib import Path

import mock_desi
import numpy as np
from timed_run import timed_command

import mfinv

SMOOTHING, BIN_WIDTH, VOXEL = 13.0, 6.5, 6.5  # Mpc/h
PATCH, MARGIN = 160.0, 180.0  # a patch's side, and the data round it that its own fit has
DENSE_TO = 2.6  # the redshift past which few sightlines are left to compare with the truth
PLACES = (0.5, 0.5), (0.15, 0.8), (0.9, 0.1)  # as fractions of the map's x and y


def deltas_in(cache, n_forests):
    """The folder of the mock's files, which are made once."""
    folder = Path(cache) / f"desi-{n_forests}"
    if not folder.exists():
        # In a process of its own, since a child inherits its parent's peak memory.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(mock_desi.write_deltas, (folder.with_suffix(".part"), n_forests))
        folder.with_suffix(".part").rename(folder)
    return folder


def desi(cache, share=1.0, n_patches=3):
    """Each figure, what it is, and its limit."""
    deltas = deltas_in(cache, round(share * mock_desi.N_FORESTS))
    output = deltas.with_suffix(".fits")
    options = "--bin-width", BIN_WIDTH, "--smooth-map", SMOOTHING, "--voxel", VOXEL
    result = timed_command(["map", deltas, "-o", output, *options])
    print("   ", ", ".join(f"{name} {value}" for name, value in result.items()), flush=True)
    yield "minutes", result["seconds"] / 60, 30
    yield "GB", result["peak_gb"], 16
    map = mfinv.io.read_map(output)
    for place in PLACES[:n_patches]:
        grid, large = patch_of(map, place)
        own = separate_fit(deltas, map, grid)
        truth = mock_desi.truth(map.frame.ra_dec(grid.xy), grid.z, SMOOTHING).reshape(grid.shape)
        is_dense = map.frame.redshift(grid.z) < DENSE_TO
        miss = np.linalg.norm(large - own) / np.linalg.norm(own)
        large, own, truth = (values[..., is_dense] for values in (large, own, truth))
        # A map with the right prior predicts the truth with a slope of one.
        slope, r = np.vdot(large, truth) / np.vdot(large, large), correlation(large, truth)
        unbinned = correlation(own, truth)
        print(f"    at {place}: slope {slope:.3f}, and r {r:.3f} ({unbinned:.3f} unbinned)")
        yield "from the patch's own fit", miss, 0.02
        yield "from a slope of one against the truth", abs(slope - 1), 0.15


def cost_of_tracers(cache, share):
    """The same command with a quasar for each forest, over that without."""
    deltas = deltas_in(cache, round(share * mock_desi.N_FORESTS))
    quasars = deltas.with_suffix(".ecsv")
    if not quasars.exists():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(mock_desi.write_quasars, (quasars, round(share * mock_desi.N_FORESTS)))
    words = ["map", deltas, "-o", deltas.with_suffix(".fits"), "--bin-width", BIN_WIDTH]
    words += ["--smooth-map", SMOOTHING, "--voxel", VOXEL]
    alone, joint = timed_command(words), timed_command([*words, "--galaxies", quasars])
    settings = mfinv.io.read_map(deltas.with_suffix(".fits")).settings
    print(f"    alone {alone}\n    with {settings['n_tracers']:,} quasars {joint}", flush=True)
    yield "times the time", joint["seconds"] / alone["seconds"], 3
    yield "times the memory", joint["peak_gb"] / alone["peak_gb"], 2


def patch_of(map, place):
    """A column of the map: its grid and its values."""
    grid, half = map.grid, round(PATCH / VOXEL / 2)
    x, y = (
        slice(max(round(at * n) - half, 0), round(at * n) + half)
        for at, n in zip(place, grid.shape, strict=False)
    )
    return mfinv.Grid(grid.x[x], grid.y[y], grid.z), map.part("mean", 1, y)[x]


def separate_fit(deltas, map, grid):
    """From the files' own pixels near the patch, in double precision, with the map's parameters."""
    sides = [np.linspace(axis[0] - MARGIN, axis[-1] + MARGIN, 9) for axis in (grid.x, grid.y)]
    ra, dec = map.frame.ra_dec(mfinv.Grid(*sides, grid.z).xy).T
    ranges = {"ra": (ra.min(), ra.max()), "dec": (dec.min(), dec.max())}
    survey, given = mfinv.read(deltas, frame=map.frame, **ranges), map.settings
    pixel = float(np.median(np.diff(survey.z))) * survey.kms_per_mpc
    prior = mfinv.ForestPrior(
        *(map.frame.reference_redshift, given["bias"], given["kaiser"]),
        nonlinearity=given["nonlinearity"],
    )
    narrow = mfinv.CorrelatedNoise(given["own_sigma"], mfinv.Gaussian(given["own_length"]))
    posterior = mfinv.invert(
        survey.with_values(sigma=survey.sigma * given["noise_scale"]),
        mfinv.Linear(mfinv.Instrument(given["fwhm"], pixel)),
        prior,
        tol=1e-6,  # which single precision could not reach, so it is not used
        noise=narrow + mfinv.CorrelatedNoise(given["broad_sigma"], mfinv.Gaussian(20.0)),
    )
    return posterior.smoothed(SMOOTHING).mean(grid)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def report(figures):
    """Print each against its limit, and return whether any was missed."""
    missed = False
    for what, value, limit in figures:
        missed |= value > limit
        print(
            f"  {value:8.3g} {what} (at most {limit:g}){' MISSED' * bool(value > limit)}",
            flush=True,
        )
    return bool(missed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--share", type=float, default=1.0, help="of DESI's 820,000 forests")
    parser.add_argument("--patches", type=int, default=len(PLACES), help="how many to check")
    parser.add_argument("--cache", help="a folder in which to keep the mock and its map")
    parser.add_argument("--tracers", action="store_true", help="time the map with quasars instead")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.tracers:
            return int(report(cost_of_tracers(arguments.cache or scratch, arguments.share)))
        return int(report(desi(arguments.cache or scratch, arguments.share, arguments.patches)))


if __name__ == "__main__":
    sys.exit(main())
