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
        if self.ranks > 1:
            path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
            command = [
                shutil.which("mpiexec", path=path) or "mpiexec",
                "-n",
                str(self.ranks),
                *command,
            ]
        environment = os.environ | {"MFINV_NUM_THREADS": str(self.threads)}
        output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
        return vars(self) | json.loads(output.splitlines()[-1])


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
    mfinv.invert(mock_survey(run.setup, 4, 20, run.snr), setup.model, setup.prior, **options)
    survey = read_part(folder, quantity, rank, run.ranks)
    grid = grid_of(run.setup, run.sightlines, max(gather(survey.z.max())))
    n_pixels, parts = sum(gather(survey.n_pixels)), [survey]
    del survey  # so that a rank frees what it has passed on

    start = time.perf_counter()
    posterior = mfinv.invert(parts.pop(), setup.model, setup.prior, comm=comm, **options)
    solved = time.perf_counter()
    slabs = mfinv.io.Map(grid, {"mean": posterior.mean}).slabs("mean", axis=0)
    squares = sum(np.vdot(slab, slab) for _, slab in slabs)
    mapped = time.perf_counter()

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    results = {
        "n_pixels": n_pixels,
        "n_voxels": grid.size,
        "seconds": round(mapped - start, 3),
        "map_seconds": round(mapped - solved, 3),
        "peak_gb": round(max(gather(peak)) * (1 if sys.platform == "darwin" else 1024) / 1e9, 3),
        "solves": len(posterior.cg_iterations),
        "iterations": sum(posterior.cg_iterations),
        "most_iterations": max(posterior.cg_iterations),
        "converged": posterior.converged,
        "map_rms": round(float(squares / grid.size) ** 0.5, 6),
    }
    if rank == 0:
        print(json.dumps(results))


if __name__ == "__main__":
    action = make if sys.argv[3:] == ["make"] else time_here
    action(Run(**json.loads(sys.argv[1])), Path(sys.argv[2]))
