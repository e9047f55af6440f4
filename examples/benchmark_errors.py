"""Time error maps and samples, and check the maps against exact solves.

python examples/benchmark_errors.py clamato [DATA]     # DATA holds clamato2017/pixel_data.bin
python examples/benchmark_errors.py stripe82           # mocks of 2,250 and 9,000 sightlines

Exits with status 1 if a target is missed.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
from mock_surveys import DEFAULT_PIXELS, DEFAULT_SNR, SETUPS, grid_of, mock_survey

import mfinv

CLAMATO_PRIOR = mfinv.SeparablePrior(0.05**0.5, mfinv.Gaussian(2.0), mfinv.Gaussian(2.5))
CLAMATO_GRID = mfinv.Grid.of_cells((60, 48, 876), (30, 24, 438))
MAP_SECONDS, MAP_GB, MAP_ERROR, SAMPLE_SECONDS = 30, 4, 0.02, 60
N_CHECKED = 192
EXACT_AT_ONCE = 48  # up to this many points, each gets a full solve


def timed(label, function):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label}: {wall:.1f} s ({cpu:.1f} s of CPU); peak memory so far {peak_gb():.2f} GB")
    return wall, result


def peak_gb():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def distance_from_exact(posterior, grid, std):
    """The rms relative error at random voxels, other than those that the map checks itself at."""
    i, j, k = np.random.default_rng(1).integers(grid.shape, size=(N_CHECKED, 3)).T
    points = np.column_stack([grid.x[i], grid.y[j], grid.z[k]])
    exact = [posterior.std(part) for part in points.reshape(-1, EXACT_AT_ONCE, 3)]
    return np.sqrt(np.mean((std[i, j, k] / np.concatenate(exact) - 1) ** 2))


def clamato(data):
    survey = mfinv.read(data / "clamato2017" / "pixel_data.bin")
    posterior, grid = mfinv.invert(survey, mfinv.Linear(), CLAMATO_PRIOR), CLAMATO_GRID
    map_time, errors = timed(f"errors of {grid.size:,} voxels", lambda: posterior.errors(grid))
    memory, error = peak_gb(), distance_from_exact(posterior, grid, errors.std)
    print(f"  {errors}\n  {error:.3%} rms from exact solves at {N_CHECKED} other voxels")
    sample_time, samples = timed("100 samples", lambda: posterior.sample(grid, 100, rng=0))
    scatter = (samples[:, ::3, ::3] - posterior.mean(grid)[::3, ::3]) / errors.std[::3, ::3]
    print(f"  their scatter is {scatter.std():.4f} of the error map")
    timed("log evidence", lambda: posterior.log_evidence)
    print(f"  {posterior.log_evidence:.1f} ± {posterior.log_evidence_error:.1f}")
    found, allowed = (
        (map_time, memory, error, sample_time),
        (MAP_SECONDS, MAP_GB, MAP_ERROR, SAMPLE_SECONDS),
    )
    return all(np.less_equal(found, allowed))


def stripe82():
    costs = [seconds_per_voxel(n_sightlines) for n_sightlines in (2250, 9000)]
    print(f"four times the volume takes {costs[1] / costs[0]:.2f} times as long a voxel")
    return costs[1] < 1.5 * costs[0]


def seconds_per_voxel(n_sightlines, name="stripe82"):
    survey = mock_survey(name, n_sightlines, DEFAULT_PIXELS[name], DEFAULT_SNR[name])
    setup, grid = SETUPS[name], grid_of(name, n_sightlines, survey.z.max())
    posterior = mfinv.invert(survey, setup.model, setup.prior, setup.tol)
    print(survey)
    seconds, errors = timed(f"errors of {grid.size:,} voxels", lambda: posterior.errors(grid))
    print(f"  {errors}")
    return seconds / grid.size


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", choices=("clamato", "stripe82"), default="clamato")
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("data", nargs="?", type=Path, default=default)
    arguments = parser.parse_args()
    return int(not (clamato(arguments.data) if arguments.case == "clamato" else stripe82()))


if __name__ == "__main__":
    sys.exit(main())
