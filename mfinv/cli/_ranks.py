"""Running a command under mpiexec or srun."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

from mfinv.errors import InputError
from mfinv.parallel import ALONE, Team, get_threads, set_threads

# Set by MPICH and Intel MPI, by Open MPI, and by Slurm's srun.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")


def is_first_rank() -> bool:
    """Whether this process is the one that speaks, known even before MPI starts."""
    return _from_launcher(_SIZES) <= 1 or _from_launcher(_RANKS) == 0


def launched_team(command: str, can_share: bool) -> Team:
    """All the ranks that the launcher started, or this process alone."""
    n_launched = _from_launcher(_SIZES)
    if n_launched <= 1:
        return ALONE
    if not can_share:
        raise InputError(f"mfinv {command} runs on one process: start it without mpiexec")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"running under MPI needs the extra mfinv[mpi]: {error}") from None
    if MPI.COMM_WORLD.size != n_launched:
        raise InputError(
            f"{n_launched} processes were started, but mpi4py sees {MPI.COMM_WORLD.size}: "
            "use the launcher of the MPI library that mpi4py is linked to"
        )
    n_here = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size
    if not {"MFINV_NUM_THREADS", "OMP_NUM_THREADS"} & set(os.environ):
        set_threads(max(1, min(get_threads(), (os.cpu_count() or 1) // n_here)))
    return Team(MPI.COMM_WORLD)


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


def _from_launcher(names: Sequence[str]) -> int:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), 0)
