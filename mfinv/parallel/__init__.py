"""Threads within a process, and MPI ranks among processes."""

from mfinv.parallel._team import ALONE, Team
from mfinv.parallel._threads import elementwise, get_threads, in_parallel, serial_blas, set_threads

__all__ = [
    "ALONE",
    "Team",
    "elementwise",
    "get_threads",
    "in_parallel",
    "serial_blas",
    "set_threads",
]
