"""Catalogues, as figures need them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mfinv._support import Floats, finite_floats
from mfinv.errors import InputError
from mfinv.io import points_of
from mfinv.plot._scales import KIND_COLOURS
from mfinv.sky import SkyFrame

if TYPE_CHECKING:
    from astropy.table import Table


def spheres_of(structures: Table, frame: SkyFrame | None) -> tuple[Floats, Floats, NDArray[Any]]:
    """The centres, radii and kinds in a catalogue of structures."""
    centres = points_of(structures, frame)
    if missing := {"kind", "radius"} - set(structures.colnames):
        raise InputError(f"the structures have no column {min(missing)}: mfinv find writes one")
    kinds = np.array(structures["kind"], dtype=str)
    if unknown := set(kinds.tolist()) - set(KIND_COLOURS):
        raise InputError(
            f"a structure's kind must be void or overdensity, not {min(unknown)!r:.40}"
        )
    return centres, finite_floats(structures["radius"], "the structures' radius"), kinds
