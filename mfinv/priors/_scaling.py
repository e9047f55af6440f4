"""A kernel or a σ, of whatever kind, multiplied by a factor."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Floats
from mfinv.kernels import Exponential, Gaussian, Kernel, Matern
from mfinv.survey import Profiles


@dataclass(frozen=True)
class Stretched:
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
    return Stretched(kernel, factor)


def multiplied(sigma: Any, factor: float) -> Any:
    """A number, an array or a function of position, multiplied."""
    if isinstance(sigma, Profiles):
        return dataclasses.replace(sigma, values=sigma.values * factor)
    if not callable(sigma):
        return sigma * factor

    @functools.wraps(sigma, updated=())  # its signature says how it is to be called
    def product(*position: Floats) -> Floats:
        return np.asarray(np.multiply(sigma(*position), factor))

    return product
