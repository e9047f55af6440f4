"""What preconditioners know of a problem."""

from collections.abc import Callable
from dataclasses import dataclass

from mfinv._support import Floats, Ints
from mfinv.kernels import Kernel
from mfinv.parallel import Team


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the pixels and the nodes are, and the stationary field that stands in for C_0.

    Attributes
    ----------
    offsets, z
        Line ``l`` has pixels at ``z[offsets[l]:offsets[l + 1]]``.
    xy, positions
        The lines in a plane, and in coordinates where their distances are Euclidean.
    correlation, along, across
        Of the first field: at any two separations, along a line, and across lines if at all.
    along_lines
        Returns the ``lagged`` and ``sigma`` of a :class:`LineFactor`.
    is_uniform
        Whether G is fixed and the field's variance the same everywhere.
    """

    offsets: Ints
    z: Floats
    nodes: Floats
    xy: Floats
    positions: Floats
    correlation: Callable[[Floats, Floats], Floats]
    along: Kernel
    across: Kernel | None
    along_lines: Callable[[], tuple[Floats, Floats]]
    is_uniform: bool
    team: Team
