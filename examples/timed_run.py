"""Time one inversion and its map in a fresh process, on any number of threads and MPI ranks."""

import dataclasses
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mock_surveys import DEFAULT_PIXELS, DEFAULT_SNR, SETUPS, grid_of, mock_survey

import mfinv

ARRAYS = ("xy", "offsets", "z", "values", "sigma")


@dataclass(frozen=True)
class Run:
    setup: str
    sightlines: int
    pixels: int
    snr: float
    preconditioner: str = "auto"
    threads: int = mfinv.get_threads()
    ranks: int = 1
    errors: float | None = None  # also map the errors of the field smoothed by this, or by 0

    @classmethod
    def of(cls, setup, sightlines, **changes):
        run = cls(setup, sightlines, DEFAULT_PIXELS[setup], DEFAULT_SNR[setup])
        return dataclasses.replace(run, **changes)

    def measure(self, cache):
        """Its settings and results. The mock is made once, untimed, and kept in ``cache``."""
        folder = Path(cache) / f"{self.setup}-{self.sightlines}-{self.pixels}-{self.snr:g}"
        command = [sys.executable, __file__, json.dumps(vars(self)), str(folder)]
        if not (folder / "sigma.npy").exists():
            # In a process of its own, since a child inherits its parent's peak memory.
            subprocess.run([*command, "make"], check=True)
        command = [*launcher(self.ranks), *command]
        environment = os.environ | {"MFINV_NUM_THREADS": str(self.threads)}
        output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
        return vars(self) | json.loads(output.splitlines()[-1])


def launcher(ranks):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpiexec", path=path) or "mpiexec", "-n", str(ranks)] * (ranks > 1)


def timed_command(words, ranks=1, threads=None):
    """The times of an mfinv command, and the peak memory of its largest process."""
    command = [*launcher(ranks), sys.executable, "-m", "mfinv", *map(str, words)]
    environment = os.environ | {"MFINV_NUM_THREADS": str(threads or mfinv.get_threads())}
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, env=environment).pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return {
        "seconds": round(time.perf_counter() - start, 2),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 2),
        "peak_gb": in_gb(usage.ru_maxrss),
    }


def in_gb(peak):
    return round(peak * (1 if sys.platform == "darwin" else 1024) / 1e9, 3)


def make(run, folder):
    survey = mock_survey(run.setup, run.sightlines, run.pixels, run.snr)
    folder.mkdir(parents=True, exist_ok=True)
    for name in ARRAYS:
        np.save(folder / f"{name}.npy", getattr(survey, name))


def read_part(folder, quantity, part, n_parts):
    xy, offsets, *pixels = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in ARRAYS)
    first, last = (len(xy) * k // n_parts for k in (part, part + 1))
    own = [np.array(column[offsets[first] : offsets[last]]) for column in pixels]
    offsets = np.array(offsets[first : last + 1] - offsets[first])
    return mfinv.Survey(np.array(xy[first:last]), offsets, *own, quantity)


def time_here(run, folder):
    comm = None
    if run.ranks > 1:
        from mpi4py.MPI import COMM_WORLD as comm
    gather = comm.allgather if comm else lambda value: [value]
    setup, rank = SETUPS[run.setup], comm.rank if comm else 0
    quantity = "flux" if run.setup == "paper" else "delta"
    options = {"tol": setup.tol, "preconditioner": run.preconditioner, "max_iterations": 20_000}
    # Loads the compiled loops, and is not timed.
    small = mock_survey(run.setup, 4, 20, run.snr)
    mfinv.invert(small, setup.model, setup.prior, **options).mean(small.points)
    survey = setup.stated(read_part(folder, quantity, rank, run.ranks))
    grid = grid_of(run.setup, run.sightlines, max(gather(survey.z.max())))
    n_pixels, parts = sum(gather(survey.n_pixels)), [survey]
    del survey  # so that a rank frees what it has passed on

    start, cpu = time.perf_counter(), time.process_time()
    posterior = mfinv.invert(parts.pop(), setup.model, setup.prior, comm=comm, **options)
    solved = time.perf_counter()
    slabs = mfinv.io.Map(grid, {"mean": lambda part: posterior.mean(part, setup.field)}).slabs(
        "mean", axis=0
    )
    squares = sum(np.vdot(slab, slab) for _, slab in slabs)
    mapped = time.perf_counter()

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    results = {
        "n_pixels": n_pixels,
        "n_voxels": grid.size,
        "seconds": round(mapped - start, 3),
        "cpu_seconds": round(time.process_time() - cpu, 3),
        "map_seconds": round(mapped - solved, 3),
        "peak_gb": in_gb(max(gather(peak))),
        "solves": len(posterior.cg_iterations),
        "iterations": sum(posterior.cg_iterations),
        "most_iterations": max(posterior.cg_iterations),
        "converged": posterior.converged,
        "map_rms": round(float(squares / grid.size) ** 0.5, 6),
    }
    if run.errors is not None:
        errors = (posterior.smoothed(run.errors) if run.errors else posterior).errors(grid)
        results["errors_seconds"] = round(time.perf_counter() - mapped, 3)
        results["errors_miss"] = round(errors.relative_error, 5)
        results["errors_cpu_seconds"] = round(time.process_time() - cpu - results["cpu_seconds"], 3)
    if rank == 0:
        print(json.dumps(results))


if __name__ == "__main__":
    action = make if sys.argv[3:] == ["make"] else time_here
    action(Run(**json.loads(sys.argv[1])), Path(sys.argv[2]))
