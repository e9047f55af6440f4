"""One field of a map: its samples, what its values mean, and the volume that it surveys."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mfinv._support import LENGTH, Bools, Floats, Ints, non_negative, one_of
from mfinv.errors import InputError, MfinvWarning, option
from mfinv.grid import Grid, axes_of, steps_of
from mfinv.io import Map
from mfinv.io.maps import quantity_of
from mfinv.survey import mean_separation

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
_NEIGHBOUR = 4  # the separation is measured by the distance to this nearest neighbour
_DEPTHS, _MOST_PROBES = 9, 1000  # at so many depths, from so many sightlines at each
# In separations. Among random sightlines, one point in a thousand is farther than 1.5 from all.
_WIDEST_GAP, _MARGIN = 1.5, 0.5
# The forest is barely correlated beyond this, so sparser sightlines survey only tubes around them.
_WIDEST_SEPARATION = 15.0  # h⁻¹ Mpc
_THINNEST = 3  # voxels


@dataclass(frozen=True, eq=False)
class Field:
    """A layer of a map."""

    map: Map
    name: str

    @classmethod
    def of(cls, map: Map, layer: str | None = None) -> Field:
        """The named layer; by default the mean, or else the first."""
        if not isinstance(map, Map):
            raise InputError(f"this needs a Map, as mfinv.io.read_map returns, not {map!r:.60}")
        default = "mean" if "mean" in map.layers else next(iter(map.layers))
        return cls(map, one_of(default if layer is None else layer, "the layer", map.layers))

    @classmethod
    def of_matter(cls, map: Map) -> Field | None:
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


def separation_of(sightlines: Floats | None) -> float:
    """The usual separation of the sightlines that cross one depth; 0 if they are too few.

    Each row holds a sightline's ``x``, ``y``, first ``z`` and last ``z``.
    """
    if sightlines is None or not len(sightlines):
        return 0.0
    separations = []
    for depth in np.quantile(sightlines[:, 2:].mean(axis=1), np.linspace(0.1, 0.9, _DEPTHS)):
        xy = sightlines[(sightlines[:, 2] <= depth) & (depth <= sightlines[:, 3]), :2]
        if len(xy) > _NEIGHBOUR:
            separations.append(mean_separation(xy, _NEIGHBOUR, _MOST_PROBES))
    if not separations:
        return 0.0
    # The median circle that reaches the kth neighbour holds k − 1/3 sightlines on average.
    return float(np.median(separations)) * math.sqrt(_NEIGHBOUR / (_NEIGHBOUR - 1 / 3))


def footprint(grid: Grid, sightlines: Floats | None, tracers: Floats | None = None) -> Bools:
    """Which voxels lie among the data. Without sightlines to go by, all do."""
    if sightlines is None or not len(sightlines):
        return np.ones(grid.shape, dtype=bool)
    if tracers is None:
        return _among(grid, sightlines)
    # A tracer counts as a short sightline.
    ends = tracers[:, 2:] + _MARGIN * _WIDEST_SEPARATION * np.array([-1, 1])
    return _among(grid, sightlines) | _among(grid, np.hstack([tracers[:, :2], ends]))


def _among(grid: Grid, sightlines: Floats) -> Bools:
    """The voxels that are neither beyond the outermost sightlines, nor in a wide gap."""
    steps = np.array(steps_of(grid, "a footprint"))
    sides = np.abs(steps[:2])
    separation = min(separation_of(sightlines) or math.inf, _WIDEST_SEPARATION)
    separation = max(separation, *sides)
    pad = np.ceil((2 * _WIDEST_GAP - _MARGIN) * separation / sides).astype(int) + 1
    cells = np.rint((sightlines[:, :2] - [grid.x[0], grid.y[0]]) / steps[:2]).astype(int) + pad
    shape = grid.shape[:2] + 2 * pad
    is_near = ((cells >= 0) & (cells < shape)).all(axis=1)
    cells, (first, last) = cells[is_near], sightlines[is_near, 2:].T

    surveyed, half = np.zeros(grid.shape, dtype=bool), abs(steps[2]) / 2
    unpadded = slice(pad[0], -pad[0]), slice(pad[1], -pad[1])
    for plane, depth in enumerate(grid.z):
        crossing = (first <= depth + half) & (depth - half <= last)
        if crossing.any():
            empty = np.ones(shape, dtype=bool)
            empty[tuple(cells[crossing].T)] = False
            # Growing the sightlines closes the gaps, and shrinking the result restores the outline.
            grown = ndimage.distance_transform_edt(empty, sides) <= _WIDEST_GAP * separation
            inward = ndimage.distance_transform_edt(grown, sides)[unpadded]
            surveyed[..., plane] = inward > (_WIDEST_GAP - _MARGIN) * separation
    return surveyed


class SurveyedVolume:
    """Smooths fields on an even grid, taking them to be at their mean wherever they are unknown.

    A kernel that is reflected or renormalised at a face averages fewer independent voxels there,
    so the faces would hold the highest peaks.

    Parameters
    ----------
    grid : Grid
    surveyed : ndarray of bool
    smoothing : float
        The sigma of a Gaussian, in h⁻¹ Mpc.
    coarsest : float
        Smoothed fields skip voxels, as long as those that are kept are no farther apart than this.

    Attributes
    ----------
    grid, surveyed, steps
        The grid of the smoothed fields, which of its voxels are surveyed, and their sides.
    """

    def __init__(self, grid: Grid, surveyed: Bools, smoothing: float, coarsest: float = 0) -> None:
        if min(grid.shape) < _THINNEST:
            message = f"{grid} is too thin to show structure in three dimensions"
            warnings.warn(message, MfinvWarning, stacklevel=2)
        steps = np.abs(steps_of(grid, "looking for structure"))
        most = np.maximum(np.array(grid.shape) // _THINNEST, 1)
        strides = np.clip(coarsest / steps + 1e-6, 1, most).astype(int)
        self._kept = tuple(
            slice((n - 1) % stride // 2, None, stride)
            for n, stride in zip(grid.shape, strides, strict=True)
        )
        self._known, self._widths = surveyed, smoothing / steps
        self.grid = Grid(
            *(axis[kept] for axis, kept in zip(axes_of(grid), self._kept, strict=True))
        )
        self.surveyed: Bools = np.ascontiguousarray(surveyed[self._kept])
        self.steps: Floats = steps * strides
        if not self.surveyed.any():
            raise InputError("no voxel of this map both lies among its sightlines and has a value")

    @property
    def voxel(self) -> float:
        """The volume of one voxel."""
        return math.prod(self.steps)

    def departure(self, values: Floats) -> tuple[Floats, float]:
        """A field less its mean, smoothed and 0 outside the survey; and that mean."""
        field = np.array(values, dtype=np.float64, order="C")
        known = field[self._known]
        # A uniform field must leave exactly 0, or its rounding errors would count as structure.
        mean = float(known.mean() if np.ptp(known) else known[0])
        if not math.isfinite(mean):
            raise InputError("a layer or a sample has no finite value where the map itself has one")
        field -= mean
        field[~self._known] = 0
        for axis, (width, kept) in enumerate(zip(self._widths, self._kept, strict=True)):
            if width:
                radius = min(round(4 * width), 4 * field.shape[axis])
                field = ndimage.gaussian_filter1d(
                    field, width, axis, mode="constant", radius=radius
                )
            field = field[(slice(None),) * axis + (kept,)]
        return field * self.surveyed, mean

    def thinned(self, values: Floats) -> Floats:
        """A field as it is, on the voxels of the smoothed ones."""
        return np.array(values[self._kept], dtype=np.float64, order="C")

    def rms(self, departure: Floats) -> float:
        """The rms of a smoothed field, over the surveyed voxels."""
        return math.sqrt(np.square(departure).sum() / np.count_nonzero(self.surveyed))

    def rim(self) -> Bools:
        """The voxels that are unsurveyed, next to one that is, or on a face."""
        return np.asarray(~ndimage.binary_erosion(self.surveyed))

    def positions(self, indices: Floats | Ints) -> Floats:
        """The ``(n, 3)`` points at fractional indices."""
        pairs = zip(indices.T, axes_of(self.grid), strict=True)
        return np.column_stack([np.interp(i, np.arange(len(axis)), axis) for i, axis in pairs])
