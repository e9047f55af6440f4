"""Helpers that know no science: checks, memory, progress, whole files and compiled loops."""

from mfinv._support._atomic import atomic_path, check_writable
from mfinv._support._checks import (
    HUBBLE,
    LENGTH,
    VELOCITY,
    as_floats,
    count,
    finite_floats,
    frozen,
    non_negative,
    number,
    one_of,
    positive,
)
from mfinv._support._compile import compiled, plain
from mfinv._support._memory import require_memory, total_memory
from mfinv._support._progress import Progress
from mfinv._support._ragged import elements_of, flatten, is_list_of_rows, offsets_of, row_of_each
from mfinv._support._random import generator
from mfinv._support._recycling import recycled_array, recycling
from mfinv._support._types import Bools, Floats, Ints, PathLike, Seed
from mfinv._support._words import counted

__all__ = [
    "HUBBLE",
    "LENGTH",
    "VELOCITY",
    "Bools",
    "Floats",
    "Ints",
    "PathLike",
    "Progress",
    "Seed",
    "as_floats",
    "atomic_path",
    "check_writable",
    "compiled",
    "count",
    "counted",
    "elements_of",
    "finite_floats",
    "flatten",
    "frozen",
    "generator",
    "is_list_of_rows",
    "non_negative",
    "number",
    "offsets_of",
    "one_of",
    "plain",
    "positive",
    "recycled_array",
    "recycling",
    "require_memory",
    "row_of_each",
    "total_memory",
]
