"""Running a command under mpiexec or srun."""

import contextlib
import functools
import os
import select
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from mfinv.errors import InputError, MfinvWarning
from mfinv.parallel import ALONE, Team, get_threads, set_threads

# Set by MPICH and Intel MPI, by Open MPI, and by Slurm's srun.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_NO_MPI = "--no-mpi"
_REMEDY = f"if the tasks are separate jobs, give {_NO_MPI} or set MFINV_MPI=0"
_PATIENCE = 30  # seconds
_REMINDER = """
import sys, threading
timer = threading.Timer(int(sys.argv[1]), print, sys.argv[2:], {"file": sys.stderr})
timer.start()
sys.stdin.read()
timer.cancel()
"""


def launched_team(words: Sequence[str]) -> Team:
    """The launcher's tasks that were given these same words in this same folder.

    The words are not parsed yet, so that a task with a mistake in them leaves nobody waiting.
    """
    n_launched = next((int(os.environ[n]) for n in _SIZES if os.environ.get(n, "").isdigit()), 1)
    if n_launched <= 1 or _is_turned_off(words):
        return ALONE
    try:
        world = _start_mpi(n_launched)
    except (ImportError, RuntimeError) as obstacle:
        message = f"each of the {n_launched} tasks works alone, since {obstacle}; {_REMEDY}"
        warnings.warn(message, MfinvWarning, stacklevel=1)
        return ALONE
    from mpi4py import MPI

    n_here = world.Split_type(MPI.COMM_TYPE_SHARED).size
    if not {"MFINV_NUM_THREADS", "OMP_NUM_THREADS"} & set(os.environ):
        set_threads(max(1, min(get_threads(), (os.cpu_count() or 1) // n_here)))
    jobs = world.allgather((str(Path.cwd()), *words))
    return Team(world.Split(jobs.index(jobs[world.rank]), world.rank))


def _is_turned_off(words: Sequence[str]) -> bool:
    if (setting := os.environ.get("MFINV_MPI") or "1") not in ("0", "1"):
        raise InputError(f"MFINV_MPI must be 0 or 1, not {setting!r}")
    return setting == "0" or any(w.startswith("--no-m") and _NO_MPI.startswith(w) for w in words)


def _start_mpi(n_launched: int) -> Any:
    if "mpi4py.MPI" not in sys.modules and _has_lost_the_launcher():
        raise RuntimeError("only the first program of a task can start MPI")
    try:
        with _explaining_a_long_wait():
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"MPI needs the extra mfinv[mpi] ({error})") from None
    if MPI.COMM_WORLD.size != n_launched:
        raise RuntimeError(
            f"mpi4py sees {MPI.COMM_WORLD.size} of them: to share one job, use the launcher of the "
            "MPI library that mpi4py is linked to"
        )
    return MPI.COMM_WORLD


def _has_lost_the_launcher() -> bool:
    """Whether the task's line to its launcher has been closed, on which MPI would abort."""
    if not (line := os.environ.get("PMI_FD", "")).isdigit():
        return False
    poll = select.poll()
    poll.register(int(line), select.POLLHUP)
    return bool(poll.poll(0))


@contextlib.contextmanager
def _explaining_a_long_wait() -> Iterator[None]:
    """MPI waits for every task, and stops all our threads meanwhile, so a child has to say so."""
    message = f"mfinv: warning: still waiting for the other tasks to start MPI; {_REMEDY}"
    command = [sys.executable, "-I", "-S", "-c", _REMINDER, str(_PATIENCE), message]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def lead(team: Team, shared: Sequence[Callable[..., Any]], work: Callable[..., object]) -> None:
    """Run ``work(*shared)`` on rank 0, while the other ranks join each call that it makes.

    A writer can thus ask for the map slab by slab, as it would on one process.
    """

    def announce(index: int, *arguments: Any) -> Any:
        team.gather((index, arguments))
        return shared[index](*arguments)

    if team.rank == 0:
        work(*(functools.partial(announce, index) for index in range(len(shared))))
        team.gather(None)
        return
    call: Any
    while (call := team.gather(None)[0]) is not None:
        shared[call[0]](*call[1])
