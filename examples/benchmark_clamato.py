"""The CLAMATO 2017 map (Lee et al. 2018) by mfinv and by its peers, at one accuracy.

python examples/benchmark_clamato.py [DATA] [--dachshund EXECUTABLE] [--no-peers]

DATA holds clamato2017/ with run.cfg, pixel_data.bin and converged_map_every3.npy. Exits with
status 1 if a target is missed.
"""

import argparse
import functools
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from peers import arithmetic, bandwidth, dense_cholesky, plain_pylops

import mfinv

DACHSHUND_SECONDS = 191.0  # on two cores, for when its executable is not given
DACHSHUND_ERROR = 2.5e-3
PRIOR = mfinv.SeparablePrior(0.05**0.5, along=mfinv.Gaussian(2.0), across=mfinv.Gaussian(2.5))
GRID = mfinv.Grid.of_cells((60, 48, 876), (30, 24, 438))
EVERY_THIRD = np.s_[::3, ::3, ::3]
SLICE_DEPTH = 73  # Mpc/h: a sixth of the field, since all of it is a dense matrix of 34 GB


def timed(function, repeats=1):
    """The median time, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def by_mfinv(survey, grid=GRID):
    return mfinv.invert(survey, mfinv.Linear(), PRIOR, tol=1e-3).mean(grid)


def by_command(command, folder):
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "pixel_data.bin").symlink_to(folder / "pixel_data.bin")
        subprocess.run([*command, folder / "run.cfg"], cwd=scratch, check=True, capture_output=True)
        return np.fromfile(Path(scratch) / "map.bin").reshape(GRID.shape)


def compare_with_dense(survey):
    part, grid = survey.where(survey.z < SLICE_DEPTH), mfinv.Grid(GRID.x, GRID.y, GRID.z[:146])
    slow, exact = timed(lambda: dense_cholesky(part, PRIOR, grid))
    fast, found = timed(lambda: by_mfinv(part, grid), 9)
    print(
        f"dense SciPy Cholesky on the first {part.n_pixels:,} pixels: {slow:.1f} s; "
        f"mfinv {fast:.3f} s, {slow / fast:.0f} times faster and {error(found, exact):.1e} from it"
    )


def compare_with_limits(survey):
    system = mfinv.invert(survey, mfinv.Linear(), PRIOR, tol=1e-3).data_covariance
    vector = np.ones(survey.n_pixels)
    # As the solver makes them: with its threads, and with the rest of each iteration counted in.
    solve = functools.partial(
        mfinv.solvers.conjugate_gradient, tol=0, max_iterations=50, warn=False
    )
    seconds = timed(lambda: solve(system, vector), 9)[0] / 50
    # G and Gᵀ each read their weights, index, slope and a vector; C_d takes three vectors; and
    # the lattice is written by Gᵀ, read and written by σ and by both kernels, and read by G.
    per_pixel = 2 * (system.jacobian.weights[0].nbytes + 4 + 8 + 8) + 3 * 8
    n_bytes = survey.n_pixels * per_pixel + 8 * 8 * system.jacobian.shape[1]
    # The matrix across the lines; a complex FFT and its inverse for each two; and G and Gᵀ.
    n_lines, n_nodes = system.jacobian.dims
    n_operations = 2 * n_lines**2 * n_nodes + 5 * n_lines * n_nodes * np.log2(n_nodes)
    n_operations += 4 * system.jacobian.weights.size
    print(f"one product with S on {mfinv.get_threads()} threads: {1e3 * seconds:.2f} ms")
    for amount, limit, unit in ((n_bytes, bandwidth(), "B"), (n_operations, arithmetic(), "flop")):
        print(
            f"  {amount / 1e6:.0f} M{unit} at {amount / seconds / 1e9:.1f} G{unit}/s: "
            f"{amount / seconds / limit:.0%} of this machine's {limit / 1e9:.0f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("data", nargs="?", type=Path, default=default)
    parser.add_argument("--dachshund", type=Path, help="its executable, to time it too")
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    folder = arguments.data.resolve() / "clamato2017"
    survey = mfinv.read(folder / "pixel_data.bin")
    converged = np.load(folder / "converged_map_every3.npy")
    by_mfinv(survey)  # compiles the loops, or loads them from the cache

    command = [sys.executable, "-m", "mfinv", "dachshund"]
    results = {
        "invert + mean": timed(lambda: by_mfinv(survey), 15),
        "mfinv dachshund": timed(lambda: by_command(command, folder), 5),
    }
    if not arguments.no_peers:
        # SciPy's residual is ruled by the noisiest pixels, so its tolerance has to be sought.
        peer = functools.partial(plain_pylops, survey, PRIOR, GRID)
        tolerances = 1e-3 * 0.7 ** np.arange(20)
        tol = next(
            t for t in tolerances if error(peer(t)[EVERY_THIRD], converged) < DACHSHUND_ERROR
        )
        results["plain PyLops, SciPy CG"] = timed(lambda: peer(tol), 15)
    if arguments.dachshund:
        results["dachshund"] = timed(lambda: by_command([arguments.dachshund.resolve()], folder))
    reference = results["dachshund"][0] if arguments.dachshund else DACHSHUND_SECONDS
    print(
        f"{survey}\n{'':24}{'seconds':>9}{'error':>9}  times dachshund's speed ({reference:.0f} s)"
    )
    targets, missed = {"invert + mean": 1000, "mfinv dachshund": 60}, False
    for name, (seconds, values) in results.items():
        distance, speed = error(values[EVERY_THIRD], converged), reference / seconds
        fails = name in targets and (speed < targets[name] or distance > DACHSHUND_ERROR)
        missed |= fails
        target = f"  (target {targets[name]}){' MISSED' * bool(fails)}" if name in targets else ""
        print(f"{name:24}{seconds:9.3f}{distance:9.1e}  {speed:6.0f}{target}")
    if not arguments.no_peers:
        compare_with_dense(survey)
        for n_threads in sorted({mfinv.get_threads(), 1}):
            mfinv.set_threads(n_threads)
            compare_with_limits(survey)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
