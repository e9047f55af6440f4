"""Helpers that know no science: checks, memory, progress, whole files and compiled loops."""

from mfinv._support._arrays import (
    elements_of,
    flatten,
    is_list_of_rows,
    mean_and_std,
    offsets_of,
    row_of_each,
)
from mfinv._support._checks import (
    HUBBLE,
    LENGTH,
    VELOCITY,
    as_floats,
    count,
    finite_floats,
    frozen,
    generator,
    non_negative,
    number,
    one_of,
    positive,
)
from mfinv._support._compile import compiled, plain
from mfinv._support._files import (
    as_input,
    atomic_hdf5,
    atomic_path,
    check_writable,
    expanded,
    recording_reads,
    recording_writes,
)
from mfinv._support._hdf5 import HELD_OPEN, is_held_open, reading_hdf5
from mfinv._support._memory import cache_room, charge_cache, require_memory, total_memory, ulimit
from mfinv._support._progress import Progress, counted, in_bytes, stage
from mfinv._support._recycling import recycled_array, recycling
from mfinv._support._signals import uninterrupted, unwinding_on_sigterm
from mfinv._support._types import STORABLE, Bools, Floats, Ints, PathLike, Seed, storable

__all__ = [
    "HELD_OPEN",
    "HUBBLE",
    "LENGTH",
    "STORABLE",
    "VELOCITY",
    "Bools",
    "Floats",
    "Ints",
    "PathLike",
    "Progress",
    "Seed",
    "as_floats",
    "as_input",
    "atomic_hdf5",
    "atomic_path",
    "cache_room",
    "charge_cache",
    "check_writable",
    "compiled",
    "count",
    "counted",
    "elements_of",
    "expanded",
    "finite_floats",
    "flatten",
    "frozen",
    "generator",
    "in_bytes",
    "is_held_open",
    "is_list_of_rows",
    "mean_and_std",
    "non_negative",
    "number",
    "offsets_of",
    "one_of",
    "plain",
    "positive",
    "reading_hdf5",
    "recording_reads",
    "recording_writes",
    "recycled_array",
    "recycling",
    "require_memory",
    "row_of_each",
    "stage",
    "storable",
    "total_memory",
    "ulimit",
    "uninterrupted",
    "unwinding_on_sigterm",
]
