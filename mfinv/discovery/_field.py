"""One field of a map, with its samples and what its values mean."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfinv._support import LENGTH, Bools, Floats, non_negative, one_of
from mfinv.discovery._volume import SurveyedVolume, footprint, separation_of
from mfinv.errors import InputError, option
from mfinv.grid import steps_of
from mfinv.io import Map
from mfinv.io.maps import quantity_of

# About the finest scale that any survey resolves, and the one on which its maps are published.
_LEAST_SMOOTHING = 2.0  # h⁻¹ Mpc
# Which way each quantity goes where the gas is dense.
_SIGNS = {"delta": -1, "flux": -1, "optical_depth": 1, "log_density": 1, "matter": 1, "density": 1}

# How each quantity that measures matter gives ρ/ρ̄ − 1.
_AS_CONTRAST: dict[str, Callable[[Floats], Floats]] = {
    "matter": lambda contrast: contrast,
    "density": lambda density: density - 1,
    "log_density": np.expm1,
}


@dataclass(frozen=True, eq=False)
class Field:
    """A layer of a map."""

    map: Map
    name: str

    @classmethod
    def of(cls, map: Map, layer: str | None = None) -> "Field":
        """The named layer; by default the mean, or else the first."""
        if not isinstance(map, Map):
            raise InputError(f"this needs a Map, as mfinv.io.read_map returns, not {map!r:.60}")
        default = "mean" if "mean" in map.layers else next(iter(map.layers))
        return cls(map, one_of(default if layer is None else layer, "the layer", map.layers))

    @classmethod
    def of_matter(cls, map: Map) -> "Field | None":
        """The layer that gives the density of matter, if there is one."""
        fields = [cls.of(map, name) for name in ("density", "matter") if name in map.layers]
        return next((f for f in (*fields, cls.of(map)) if f.quantity in _AS_CONTRAST), None)

    @property
    def quantity(self) -> str:
        """What the layer measures."""
        return quantity_of(self.map, self.name)

    @property
    def sign(self) -> int:
        """1 if dense gas raises the values, and −1 if it lowers them."""
        if self.quantity not in _SIGNS:
            raise InputError(
                f"the layer {self.name!r} holds {self.quantity}, which does not say where the gas "
                f"is dense; it must hold one of {', '.join(_SIGNS)}"
            )
        return _SIGNS[self.quantity]

    @functools.cached_property
    def values(self) -> Floats:
        """The layer itself."""
        values = self.map[self.name]
        if values.ndim > 3:
            raise InputError(f"the layer {self.name!r} is a stack of maps; choose a single one")
        return values

    @functools.cached_property
    def samples(self) -> Floats | None:
        """Its samples, which stay in their file, if the map has two or more."""
        name = self.companion("samples")
        if name is None:
            return None
        layer = self.map.layers[name]
        stack = self.map[name] if callable(layer) else layer
        return stack if stack.ndim > 3 and len(stack) > 1 else None

    def companion(self, kind: str) -> str | None:
        """The name of the layer that holds its ``"std"`` or its ``"samples"``, if one does."""
        name = kind if self.name == Field.of(self.map).name else f"{self.name}_{kind}"
        return name if name in self.map.layers else None

    @functools.cached_property
    def surveyed(self) -> Bools:
        """The voxels that lie among the data and have a value."""
        inside = footprint(self.map.grid, self.map.sightlines, self.map.tracers)
        return np.asarray(inside & np.isfinite(self.values))

    @property
    def determined(self) -> Floats | None:
        """The share of the prior's variance that the data determine in each voxel, if it is known.

        For a map that has errors but does not say, the prior's variance is estimated plane by
        plane. That cannot be done under gravity, whose errors follow the gas as much as the data.
        """
        std = self.companion("std")
        if self.map.determined is not None or std is None or "initial" in self.map.layers:
            return self.map.determined
        variance = np.square(np.nan_to_num(self.map[std]))
        # The prior's variance is the errors' mean variance plus that of the map. It is also no
        # less than the largest error, which it equals far from all data.
        total = variance.mean(axis=(0, 1)) + np.nan_to_num(self.values).var(axis=(0, 1))
        prior = np.maximum(total, variance.max(axis=(0, 1)))
        return np.asarray(1 - variance / np.where(prior > 0, prior, 1))

    @property
    def smoothing(self) -> float:
        """The length by which the map has been smoothed already."""
        return float(self.map.settings.get("smoothing", 0))

    def chosen_smoothing(self, asked: float | None) -> float:
        """The total smoothing that was asked for, or else the finest scale the map resolves."""
        if asked is None:
            voxel = max(map(abs, steps_of(self.map.grid, "smoothing")))
            sampled = max(_LEAST_SMOOTHING, voxel, separation_of(self.map.sightlines) / 2)
            return max(float(f"{sampled:.2g}"), self.smoothing)
        length = non_negative(asked, option("smoothing"), LENGTH)
        if length < self.smoothing:
            raise InputError(
                f"the map is already smoothed by {self.smoothing:g} Mpc/h, so "
                f"{option('smoothing')}, which is the total, cannot be {length:g}"
            )
        return length

    def volume(self, smoothing: float, coarsest: float = 0) -> SurveyedVolume:
        """The volume that brings the field's smoothing up to this total."""
        more = math.sqrt(smoothing**2 - self.smoothing**2)
        return SurveyedVolume(self.map.grid, self.surveyed, more, coarsest)

    def smoother(self, smoothing: float | None) -> Callable[[Floats], Floats]:
        """A function that brings the field or a sample to this total smoothing, if any."""
        length = self.smoothing if smoothing is None else self.chosen_smoothing(smoothing)
        if length == self.smoothing:
            return lambda values: np.nan_to_num(values.astype(float))
        volume = self.volume(length)

        def smoothed(values: Floats) -> Floats:
            departure, mean = volume.departure(values)
            return departure + mean

        return smoothed

    def as_contrast(self, values: Floats) -> Floats:
        """``ρ/ρ̄ − 1`` from values of a field that :meth:`of_matter` gave."""
        return _AS_CONTRAST[self.quantity](values)
