"""A periodic mesh and its Fourier transform."""

import math
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pyfftw.builders
from numpy.typing import ArrayLike, NDArray

from mfinv._support import LENGTH, Floats, count, finite_floats, positive, require_memory
from mfinv.errors import InputError
from mfinv.parallel import get_threads, in_parallel

Modes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Shape: TypeAlias = int | tuple[int, int, int] | list[int]


class Mesh:
    """``shape`` cells that fill a periodic box of ``size``; one number stands for all three axes.

    Transforms have the ``precision`` given, and are made of one-threaded transforms of planes.
    Each plane then fits the cache, and rounding does not depend on the number of threads.
    """

    def __init__(self, shape: Shape, size: ArrayLike, precision: type = np.float32) -> None:
        counts: Any = shape if np.ndim(shape) else (shape,) * 3
        if len(counts) != 3:
            raise InputError(f"shape must be one number of cells or three, not {shape!r}")
        nx, ny, nz = (count(n, "the number of cells along each axis", 2) for n in counts)
        self.shape = (nx, ny, nz)
        self.size = box_size(size)
        self.n_cells = nx * ny * nz
        self.volume = math.prod(self.size)
        self.cell = np.divide(self.size, np.array(self.shape, dtype=float))
        self.precision: Any = precision
        self._complex = np.result_type(precision, np.complex64)
        self._plans = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.shape, self.size, self.precision)  # plans cannot be copied

    def require_memory(self, bytes_per_cell: float, what: str) -> None:
        """Refuse work that takes ``bytes_per_cell`` if the machine cannot hold it."""
        cells = " × ".join(map(str, self.shape))
        require_memory(bytes_per_cell * self.n_cells, f"{what} of {cells} cells", "use fewer cells")

    def wavenumbers(self, axis: int) -> Floats:
        """One component of k, in h/Mpc, shaped to broadcast against the modes."""
        frequencies = np.fft.rfftfreq if axis == 2 else np.fft.fftfreq
        k = 2 * np.pi * frequencies(self.shape[axis], self.cell[axis])
        return k.astype(self.precision).reshape([-1 if other == axis else 1 for other in range(3)])

    def derivative(self, axis: int) -> Floats:
        """Like :meth:`wavenumbers`, but zero for the Nyquist wave, whose slope no cell sees."""
        k = self.wavenumbers(axis)
        if self.shape[axis] % 2 == 0:
            k.flat[self.shape[axis] // 2] = 0
        return k

    def isotropic(self, function: Callable[[Floats], Floats]) -> Floats:
        """``function(|k|)`` at every mode, and zero at k = 0, where it is never called."""
        nx, ny, _ = self.shape
        kx, ky, kz = (self.wavenumbers(axis).astype(float) for axis in range(3))
        across = ky[0, : ny // 2 + 1] ** 2 + kz[0] ** 2
        mirrored = np.minimum(np.arange(ny), ny - np.arange(ny))
        values = np.empty((nx, ny, kz.size), dtype=self.precision)
        for i in range(nx // 2 + 1):
            k = np.sqrt(kx[i] ** 2 + across)
            quadrant = np.zeros_like(k)
            quadrant[k > 0] = function(k[k > 0])
            values[i] = values[-i] = quadrant[mirrored]
        return values

    def transform(self, field: Floats) -> Modes:
        """The discrete Fourier transform of a real field, as ``numpy.fft.rfftn`` defines it."""
        nx, ny, nz = self.shape
        modes = np.empty((nx, ny, nz // 2 + 1), dtype=self._complex)
        self._each_plane("rfft2", field, modes)
        self._each_plane("fft", modes.swapaxes(0, 1), modes.swapaxes(0, 1))
        return modes

    def to_field(self, modes: Modes) -> Floats:
        """The inverse of :meth:`transform`. It overwrites ``modes``."""
        field = np.empty(self.shape, dtype=self.precision)
        self._each_plane("ifft", modes.swapaxes(0, 1), modes.swapaxes(0, 1))
        self._each_plane("irfft2", modes, field, 1 / self.n_cells)
        return field

    def in_slabs(self, task: Callable[[int, int], None], n_particles: int) -> None:
        """Run ``task(first, last)`` on one range of x planes a thread.

        A task that writes only to its own planes, in the order of the particles, gives the same
        sums however the planes are shared out.
        """
        n_slabs = min(get_threads(), self.shape[0])
        edges = [self.shape[0] * slab // n_slabs for slab in range(n_slabs + 1)]
        in_parallel(lambda i, j: task(edges[i], edges[j]), n_slabs, 8 * n_particles / n_slabs)

    def _each_plane(self, kind: str, source: Any, target: Any, factor: float = 1.0) -> None:
        def transform_planes(start: int, stop: int) -> None:
            plan = self._plan(kind, source.shape[1:])
            for plane in range(start, stop):
                plan.input_array[...] = source[plane]
                plan.execute()
                np.multiply(plan.output_array, self.precision(factor), out=target[plane])

        in_parallel(transform_planes, len(source), source[0].size)

    def _plan(self, kind: str, shape: tuple[int, ...]) -> Any:
        if not hasattr(self._plans, kind):
            plane = pyfftw.empty_aligned(
                shape, self.precision if kind == "rfft2" else self._complex
            )
            extent = {"s": self.shape[1:]} if kind.endswith("2") else {"axis": 0}
            build = getattr(pyfftw.builders, kind)
            plan = build(plane, planner_effort="FFTW_ESTIMATE", threads=1, **extent)
            setattr(self._plans, kind, plan)
        return getattr(self._plans, kind)


class SerialMesh(Mesh):
    """A mesh whose transforms are each one call, for threads that work on fields of their own.

    Plane by plane, such threads would spend their time in handing over Python's lock.
    """

    def transform(self, field: Floats) -> Modes:
        return np.array(self._whole("rfftn", field))

    def to_field(self, modes: Modes) -> Floats:
        return np.asarray(self._whole("irfftn", modes) * self.precision(1 / self.n_cells))

    def _whole(self, kind: str, source: Any) -> Any:
        """The result, in the plan's own buffer."""
        if not hasattr(self._plans, kind):
            room = pyfftw.empty_aligned(source.shape, source.dtype)
            build = getattr(pyfftw.builders, kind)
            setattr(
                self._plans,
                kind,
                build(room, self.shape, planner_effort="FFTW_ESTIMATE", threads=1),
            )
        plan = getattr(self._plans, kind)
        plan.input_array[...] = source
        plan.execute()
        return plan.output_array


def box_size(size: ArrayLike) -> tuple[float, float, float]:
    """The three sides of a box, from one length or three."""
    sides = finite_floats(size, "size", LENGTH)
    if sides.shape not in ((), (3,)):
        raise InputError(f"size must be one length or three, not of shape {sides.shape}")
    x, y, z = (positive(side, "the box's size") for side in np.broadcast_to(sides, 3))
    return x, y, z
