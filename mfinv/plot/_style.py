"""How slices and the viewer show a map: its colours, its grey and its structures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, Normalize
from numpy.typing import NDArray

from mfinv._support import Floats, as_floats, finite_floats, positive
from mfinv.discovery import LIKELY, WEB_TYPES
from mfinv.errors import InputError
from mfinv.io import points_of
from mfinv.plot._figure import colours_of
from mfinv.sky import SkyFrame

if TYPE_CHECKING:
    from astropy.table import Table

KIND_COLOURS = {"void": "#08306b", "overdensity": "#67000d"}
GALAXY_COLOUR = "#ffd92f"

_WEB_COLOURS = "#d6e6f4", "#fbf3dc", "#f0a35e", "#8c1020"
_ONE_SIGNED = "temperature", "flux", "optical_depth", "density"


@dataclass(frozen=True)
class Scale:
    """A colour scale. ``names`` are those of its whole numbers, if it has only a few."""

    cmap: Colormap
    norm: Normalize
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, quantity: str, images: list[Floats], limit: float | None = None) -> Scale:
        """One that suits these values of a quantity, or that ends at ``limit``."""
        if quantity == "web":
            return cls(ListedColormap(_WEB_COLOURS), Normalize(-0.5, 3.5), WEB_TYPES)
        values = np.concatenate([image[np.isfinite(image)] for image in images] + [np.zeros(1)])
        # Voxels far from any data stay at the prior's mean, and should not set the scale.
        informed = np.abs(values - np.median(values)) >= 1e-3 * np.ptp(values)
        top = float(np.quantile(np.abs(values[informed]), 0.995)) or 1.0
        is_chance = quantity.endswith("_probability")
        top = positive(limit, "limit") if limit is not None else 1.0 if is_chance else top
        if is_chance or quantity.endswith("std") or quantity in _ONE_SIGNED:
            return cls(colormaps["viridis"], Normalize(0, top))
        return cls(colormaps[colours_of(quantity)], Normalize(-top, top))


def is_faded(quantity: str) -> bool:
    """Errors are meaningful everywhere, and the web is already blank outside the survey."""
    return not (quantity.endswith("_std") or quantity == "web")


def fading(surveyed: list[Floats], shares: list[Floats] | None) -> tuple[list[Floats], str]:
    """How clearly to show each voxel of some parts of a map, from 0 to 1, and a key in words.

    ``shares`` are those of the prior's variance that the data determine, if they are known. A
    survey determines little of the variance of single voxels, so half of its best counts as clear.
    """
    if shares is not None:
        inside = np.concatenate(shares, axis=None)[np.concatenate(surveyed, axis=None) > 0]
        enough = float(f"{np.quantile(inside, 0.95) / 2:.2g}") if len(inside) else 0.0
        if enough > 0:
            pairs = zip(surveyed, shares, strict=True)
            clarity = [mask * np.minimum(share / enough, 1) for mask, share in pairs]
            return clarity, f"grey where the data determine under {100 * enough:g}% of the variance"
    return surveyed, "grey outside the survey"


@dataclass(frozen=True)
class Spheres:
    """A catalogue of structures. One without probabilities has none that is unlikely."""

    centres: Floats
    radii: Floats
    kinds: NDArray[Any]
    is_unlikely: NDArray[np.bool_]

    @classmethod
    def of(cls, structures: Table, frame: SkyFrame | None) -> Spheres:
        """Those of a table from :func:`~mfinv.find_structures`."""
        centres = points_of(structures, frame)
        missing = {"kind", "radius"} - set(structures.colnames)
        if missing:
            raise InputError(f"the structures have no column {min(missing)}: mfinv find writes one")
        kinds = np.array(structures["kind"], dtype=str)
        unknown = set(kinds.tolist()) - set(KIND_COLOURS)
        if unknown:
            raise InputError(
                f"a structure's kind must be void or overdensity, not {min(unknown)!r:.40}"
            )
        radii = finite_floats(structures["radius"], "the structures' radius")
        chances: Floats = np.ones(len(radii))
        if "probability" in structures.colnames:
            known = np.ma.filled(structures["probability"], 0)
            chances = as_floats(known, "the structures' probability")
        return cls(centres, radii, kinds, ~(chances >= LIKELY))

    @property
    def labels(self) -> NDArray[Any]:
        """What a legend calls each."""
        return np.char.add(
            self.kinds, np.where(self.is_unlikely, f", under {LIKELY:.0%} likely", "")
        )
