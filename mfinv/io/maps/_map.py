"""A map: named layers on one grid, with their place on the sky, their origin and their warnings."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, Progress, as_floats, finite_floats, one_of, positive
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid, axes_of, require_memory_for, steps_of
from mfinv.sky import SkyFrame
from mfinv.survey import Survey, ends_of

Layer = Floats | Callable[[Grid], ArrayLike]
Setting = str | float | int | bool

SLAB_VOXELS = 1 << 24
ALMOST_NOTHING = 0.01  # a share of the prior's variance too small to make a map of
_SMOOTHING_REACH = 4.0  # in standard deviations
# Layers that hold something other than the map's own quantity.
_OTHER_QUANTITIES = "matter", "density", "initial", "velocity", "temperature", "web"


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """Layers on a grid, as :func:`write_map` stores them and :func:`read_map` returns them.

    Parameters
    ----------
    grid : Grid
        Where the voxels are.
    layers : dict
        By name, such as ``"mean"``: an ``(nx, ny, nz)`` array, a stack of them, or a function
        of a grid such as ``posterior.mean``. A function is called slab by slab as the map is
        written, so the whole map need never be in memory. ``map["mean"]`` gives the array.
    quantity : str
        What the mean measures, such as ``"delta"`` or ``"log_density"``.
    frame : SkyFrame, optional
        What places the grid on the sky.
    sightlines : ndarray, shape (n, 4), optional
        The ``x``, ``y``, first ``z`` and last ``z`` of each sightline.
    settings : dict
        How the map was made: text, numbers and booleans.
    notes : tuple of str
        What was done to the data as they were read.
    warnings : tuple of str
        Each warning that was issued while it was made. Whatever uses the map repeats them.
    determined : ndarray, shape (nx, ny, nz), optional
        The share of the prior's variance that the data determine in each voxel, which
        :func:`~mfinv.make_map` gives along with errors. It is dropped if the grid is replaced
        by one of another shape.
    tracers : ndarray, shape (n, 3), optional
        The ``x``, ``y`` and ``z`` of any quasars or galaxies that were fitted with the spectra.

    Examples
    --------
    >>> grid = mfinv.Grid.of_cells((4, 4, 8), (8, 8, 16))
    >>> mfinv.io.Map(grid, {"mean": np.zeros(grid.shape)}).smoothed(2.0)["mean"].shape
    (4, 4, 8)
    """

    grid: Grid
    layers: Mapping[str, Layer]
    quantity: str = "delta"
    frame: SkyFrame | None = None
    sightlines: Floats | None = None
    settings: Mapping[str, Setting] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    determined: Floats | None = None
    tracers: Floats | None = None

    def __post_init__(self) -> None:
        if not self.layers:
            raise InputError("a map needs at least one layer")
        for name in (*self.layers, *self.settings):
            if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name):
                raise InputError(f"layers and settings need names like 'sigma_floor', not {name!r}")
        layers = {name: self._checked(name, layer) for name, layer in self.layers.items()}
        object.__setattr__(self, "layers", layers)
        settings = {name: _plain(name, value) for name, value in self.settings.items()}
        object.__setattr__(self, "settings", settings)
        for name, width in (("sightlines", 4), ("tracers", 3)):
            if getattr(self, name) is not None:
                rows = finite_floats(getattr(self, name), name, LENGTH)
                if rows.shape[1:] != (width,):
                    raise InputError(f"{name} must have shape (n, {width}), not {rows.shape}")
                object.__setattr__(self, name, rows)
        texts = [self.warnings] if isinstance(self.warnings, str) else self.warnings
        object.__setattr__(self, "warnings", tuple(dict.fromkeys(str(text) for text in texts)))
        fits_grid = np.shape(self.determined) == self.grid.shape  # type: ignore[arg-type]
        share = np.asarray(self.determined, np.float32) if fits_grid else None
        object.__setattr__(self, "determined", share)

    @classmethod
    def of_survey(
        cls,
        survey: Survey,
        grid: Grid,
        layers: Mapping[str, Layer],
        quantity: str | None = None,
        settings: Mapping[str, Setting] | None = None,
    ) -> Map:
        """A map with a survey's frame, sightlines and notes, and by default its quantity.

        Parameters
        ----------
        survey : Survey
            The data that were mapped.
        grid, layers, quantity, settings
            As for :class:`Map`.
        """
        ends, quantity = ends_of(survey), quantity or survey.quantity
        return cls(grid, layers, quantity, survey.frame, ends, settings or {}, survey.notes)

    def __getitem__(self, name: str) -> Floats:
        require_memory_for(self.grid)
        return self.part(name, 0, slice(None))

    def part(self, name: str, axis: int, planes: slice) -> Floats:
        """Some planes of a layer.

        Parameters
        ----------
        name : str
            The layer.
        axis : {0, 1, 2}
            The planes lie across x, y or z.
        planes : slice
            Which of them.
        """
        window = [planes if index == axis else slice(None) for index in range(3)]
        return self._window(name, window)

    def slabs(self, name: str, axis: int) -> Iterator[tuple[slice, Floats]]:
        """A layer in parts of bounded size, each with the planes that it covers.

        Parameters
        ----------
        name, axis
            As for :meth:`part`.
        """
        n_planes = self.grid.shape[axis]
        thickness = max(1, SLAB_VOXELS * n_planes // self.grid.size)
        with Progress(f"mapping {name}", n_planes, "plane") as progress:
            for start in range(0, n_planes, thickness):
                planes = slice(start, min(start + thickness, n_planes))
                yield planes, self.part(name, axis, planes)
                progress.advance(planes.stop - start)

    def smoothed(self, length: float) -> Map:
        """The map convolved with a Gaussian.

        The grid must be evenly spaced. Its edges reflect, which preserves the mean. Errors and the
        cosmic web cannot be smoothed, so a map that has them is refused.

        Parameters
        ----------
        length : float
            The Gaussian's standard deviation, in h⁻¹ Mpc.
        """
        length = positive(length, "the smoothing length", LENGTH)
        for name in self.layers:
            quantity = quantity_of(self, name)
            if quantity.endswith(("_std", "_probability")) or quantity == "web":
                what = "error" if quantity.endswith("_std") else "web"
                raise InputError(
                    f"a smoothed map's {what} is not its smoothed {what}: drop {name!r} first"
                )
        widths = [length / abs(step) for step in steps_of(self.grid, "smoothing")]
        layers = {name: _Smoothed(self, name, widths) for name in self.layers}
        total = float(np.hypot(length, float(self.settings.get("smoothing", 0))))
        settings = {**self.settings, "smoothing": total}
        return dataclasses.replace(self, layers=layers, settings=settings, determined=None)

    def _window(self, name: str, window: list[slice]) -> Floats:
        layer = self.layers[one_of(name, "the layer", self.layers)]
        if not callable(layer):
            return np.asarray(layer[..., window[0], window[1], window[2]], dtype=np.float64)
        grid = Grid(*(axis[part] for axis, part in zip(axes_of(self.grid), window, strict=True)))
        return _fitting(as_floats(layer(grid), f"the layer {name!r}"), name, grid)

    def _checked(self, name: str, layer: Layer) -> Layer:
        if callable(layer):
            return layer
        # An array that is mapped from a file stays there.
        is_plain = type(layer) is np.ndarray and layer.dtype.kind == "f"
        return _fitting(layer if is_plain else as_floats(layer, name), name, self.grid)

    def __repr__(self) -> str:
        return f"Map({', '.join(self.layers)} of {self.quantity} on {self.grid})"


def quantity_of(map: Map, layer: str) -> str:
    """What a layer measures. That of an error ends in ``_std``."""
    if layer == "std":
        return f"{map.quantity}_std"
    if layer.endswith(("_std", "_probability")):
        return layer
    name = layer.removesuffix("_samples")
    return name if name in _OTHER_QUANTITIES else map.quantity


@dataclass(frozen=True)
class _Smoothed:
    """A layer smoothed on any block of its grid, from that block and a margin round it."""

    source: Map
    name: str
    widths: list[float]  # in voxels

    def __call__(self, block: Grid) -> Floats:
        from scipy.ndimage import gaussian_filter

        window, inner, radii = [], [], []
        for whole, part, width in zip(
            axes_of(self.source.grid), axes_of(block), self.widths, strict=True
        ):
            # After 16 reflections the axis is uniform, and a wider kernel would only cost time.
            radius = min(int(_SMOOTHING_REACH * width + 0.5), 16 * len(whole))
            start = int(np.abs(whole - part[0]).argmin())
            margin = min(start, radius)
            window.append(slice(start - margin, start + len(part) + radius))
            inner.append(slice(margin, margin + len(part)))
            radii.append(radius)
        values = self.source._window(self.name, window)
        smooth: Floats = gaussian_filter(values, self.widths, radius=radii, axes=(-3, -2, -1))
        return smooth[..., inner[0], inner[1], inner[2]]


def _fitting(values: Floats, name: str, grid: Grid) -> Floats:
    if values.shape[-3:] != grid.shape or values.ndim > 4:
        raise InputError(f"the layer {name!r} has shape {values.shape}, its grid {grid.shape}")
    return values


def _plain(name: str, value: object) -> Setting:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | float | int):
        raise InputError(f"the setting {name!r} must be text or a number, not {value!r:.40}")
    return value


@contextlib.contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """List the text of each :class:`MfinvWarning` of a block, even if the caller ignores it.

    Each is also passed on at once to the caller's own filters, unless it is a repeat.
    """
    texts: list[str] = []
    filters, show, lock = list(warnings.filters), warnings.showwarning, threading.RLock()

    def record(message: Any, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        if not issubclass(category, MfinvWarning):
            show(message, category, file, line, *rest)
            return
        with lock, warnings.catch_warnings():
            if str(message) not in texts:
                texts.append(str(message))
                warnings.filters, warnings.showwarning = list(filters), show
                warnings.warn_explicit(message, category, file, line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", MfinvWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield texts


def repeat_warnings(map: Map) -> None:
    """Issue a map's warnings again, on behalf of the caller's caller."""
    for text in map.warnings:
        warnings.warn(f"when this map was made, {text}", MfinvWarning, stacklevel=3)
