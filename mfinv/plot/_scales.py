"""The colours of a map's layers."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, Normalize

from mfinv._support import Floats, positive
from mfinv.discovery import WEB_TYPES
from mfinv.plot._figure import colours_of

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
    def of(cls, quantity: str, images: list[Floats], limit: float | None = None) -> "Scale":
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
