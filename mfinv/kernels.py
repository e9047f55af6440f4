"""Correlation as a function of distance."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from mfinv._support import LENGTH, Floats, positive, storable
from mfinv.errors import InputError

_LARGEST_NU = 30.0


@runtime_checkable
class Kernel(Protocol):
    """A positive-definite correlation function: 1 at distance zero, and dying away.

    Any object with these two members will do, along or across the line of sight.
    """

    @property
    def length(self) -> float:
        """The distance over which the correlation falls appreciably, in h⁻¹ Mpc."""

    def __call__(self, distance: Floats, /) -> Floats:
        """The correlation at each of an array of non-negative distances."""


@dataclass(frozen=True)
class _Scaled:
    length: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", positive(self.length, "a correlation length", LENGTH))


@storable
@dataclass(frozen=True)
class Exponential(_Scaled):
    """``exp(−r / length)``: the paper's kernel, rough enough to keep filaments sharp.

    Parameters
    ----------
    length : float
        The correlation length, in h⁻¹ Mpc.
    """

    def __call__(self, distance: Floats, /) -> Floats:
        return np.exp(np.multiply(distance, -1 / self.length))


@storable
@dataclass(frozen=True)
class Gaussian(_Scaled):
    """``exp(−r² / 2 length²)``: the smooth kernel of the CLAMATO and Stripe 82 maps.

    Parameters
    ----------
    length : float
        The correlation length, in h⁻¹ Mpc.
    """

    def __call__(self, distance: Floats, /) -> Floats:
        return np.exp(np.square(distance) * (-0.5 / self.length**2))


@storable
@dataclass(frozen=True)
class Matern(_Scaled):
    """The Matérn kernel, from exponential (``nu`` = 1/2) towards Gaussian (large ``nu``).

    Parameters
    ----------
    length : float
        The correlation length, in h⁻¹ Mpc.
    nu : float
        The order ν, up to 30. Larger is smoother.

    Notes
    -----
    With ``s = √(2ν) r / length`` it is ``2^(1−ν) s^ν K_ν(s) / Γ(ν)``. Orders 1/2, 3/2 and 5/2 have
    closed forms and are much the fastest.
    """

    nu: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "nu", positive(self.nu, "nu"))
        if self.nu > _LARGEST_NU:
            raise InputError(f"nu = {self.nu:g} is past {_LARGEST_NU:g}; use Gaussian instead")

    def __call__(self, distance: Floats, /) -> Floats:
        s: Floats = np.multiply(distance, math.sqrt(2 * self.nu) / self.length)
        if self.nu == 0.5:
            return np.exp(-s)
        if self.nu == 1.5:
            return (1 + s) * np.exp(-s)
        if self.nu == 2.5:
            return (1 + s * (1 + s / 3)) * np.exp(-s)
        from scipy.special import kv

        # K_ν overflows at the origin, where the kernel is 1.
        tiny = 10 ** (-200 / max(self.nu, 1))
        safe = np.clip(s, tiny, 1e4)
        value = 2 ** (1 - self.nu) / math.gamma(self.nu) * safe**self.nu * kv(self.nu, safe)
        return np.where(s <= tiny, 1.0, value)


@storable
@dataclass(frozen=True)
class Mixture:
    """That of two fields added, of which the ``second`` has this ``share`` of the variance."""

    first: Kernel
    second: Kernel
    share: float

    @property
    def length(self) -> float:
        """The shorter of the two."""
        return min(self.first.length, self.second.length)

    def __call__(self, distance: Floats, /) -> Floats:
        return (1 - self.share) * self.first(distance) + self.share * self.second(distance)


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationCut:
    """A ``correlation(across, along)`` in one of those two directions, as a kernel.

    Its length is the first of the ``trials`` at which it is below ``level``, times ``shrinkage``.
    """

    correlation: Callable[[Floats, Floats], Floats]
    is_along: bool
    trials: Floats
    level: float = 0.5
    shrinkage: float = 1.0

    @functools.cached_property
    def length(self) -> float:
        has_fallen = self(self.trials) < self.level
        if not has_fallen.any():
            raise InputError("the prior's correlation never dies away")
        return float(self.trials[has_fallen.argmax()] * self.shrinkage)

    def __call__(self, distance: Floats, /) -> Floats:
        distance = np.asarray(distance, dtype=float)
        if self.is_along:
            return self.correlation(np.zeros_like(distance), distance)
        return self.correlation(distance, np.zeros_like(distance))

    def __repr__(self) -> str:
        return f"<correlation of length {self.length:.3g} Mpc/h>"


@dataclass(frozen=True)
class _Stretched:
    """A user's own kernel, with its distances multiplied by ``factor``."""

    kernel: Kernel
    factor: float

    @property
    def length(self) -> float:
        return self.kernel.length * self.factor

    def __call__(self, distance: Floats, /) -> Floats:
        return self.kernel(distance / self.factor)


def stretched(kernel: Kernel, factor: float) -> Kernel:
    """The kernel with its length multiplied."""
    if isinstance(kernel, Exponential | Gaussian | Matern):
        return dataclasses.replace(kernel, length=kernel.length * factor)
    return _Stretched(kernel, factor)


def check_kernel(kernel: object, name: str) -> Kernel:
    """Return ``kernel`` if it behaves as a :class:`Kernel`."""
    if not isinstance(kernel, Kernel) or isinstance(kernel, type):
        raise InputError(
            f"{name} must be a kernel such as mfinv.Gaussian(2.0), with a length and a "
            f"__call__(distance), not {kernel!r:.60}"
        )
    values = np.asarray(kernel(np.linspace(0, 5 * positive(kernel.length, f"{name}.length"), 16)))
    if values.shape != (16,) or not abs(values[0] - 1) < 1e-9 or not (abs(values) < 1 + 1e-9).all():
        raise InputError(f"{name} must map an array of distances to correlations, 1 at distance 0")
    return kernel


def reach(kernel: Kernel, floor: float) -> float:
    """The distance past which the kernel stays below ``floor``; infinite if it never does."""
    if floor <= 0:
        return math.inf
    distances = kernel.length * np.geomspace(1e-2, 1e3, 1200)
    last = int(np.flatnonzero(np.abs(kernel(distances)) > floor).max(initial=0))
    return float(distances[last + 1]) if last + 1 < len(distances) else math.inf


def is_kinked(kernel: Kernel) -> bool:
    """Whether the kernel falls linearly from the origin, so that its fields are rough."""
    near, twice_as_far = 1 - kernel(kernel.length * np.array([1e-3, 2e-3]))
    return bool(twice_as_far < 2.5 * near)


def is_exponential(kernel: Kernel) -> bool:
    """Whether the kernel is ``exp(−r / length)``, under whatever name."""
    multiples = np.array([0.01, 0.3, 1.0, 2.7, 9.0])
    return bool(np.allclose(kernel(kernel.length * multiples), np.exp(-multiples), 1e-12, 0))
