"""Type aliases shared by the whole package, and the classes that a saved fit may hold."""

import os
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
PathLike: TypeAlias = str | os.PathLike[str]
Seed: TypeAlias = int | np.random.Generator | None
Class = TypeVar("Class", bound=type)

STORABLE: dict[str, Any] = {}


def storable(cls: Class) -> Class:
    """Let files hold this dataclass. Its name and its fields are then part of their format.

    No other class is ever rebuilt from a file.
    """
    STORABLE[cls.__name__] = cls
    return cls
