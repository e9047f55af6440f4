"""A separable prior with its σ and its lengths multiplied by given factors."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Floats
from mfinv.kernels import Exponential, Gaussian, Kernel, Matern
from mfinv.priors import SeparablePrior
from mfinv.survey import Profiles


def scaled_prior(prior: SeparablePrior, factors: Mapping[str, float]) -> SeparablePrior:
    """Apply whichever of ``"sigma"``, ``"along"`` and ``"across"`` are among the factors."""
    changes: dict[str, Any] = {
        name: _stretched(getattr(prior, name), factors[name])
        for name in ("along", "across")
        if name in factors
    }
    if "sigma" in factors:
        changes["sigma"] = _multiplied(prior.sigma, factors["sigma"])
    return dataclasses.replace(prior, **changes)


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


def _stretched(kernel: Kernel, factor: float) -> Kernel:
    if isinstance(kernel, Exponential | Gaussian | Matern):
        return dataclasses.replace(kernel, length=kernel.length * factor)
    return Stretched(kernel, factor)


def _multiplied(sigma: Any, factor: float) -> Any:
    if isinstance(sigma, Profiles):
        return dataclasses.replace(sigma, values=sigma.values * factor)
    if not callable(sigma):
        return sigma * factor

    @functools.wraps(sigma, updated=())  # its signature says how it is to be called
    def multiplied(*position: Floats) -> Floats:
        return np.asarray(np.multiply(sigma(*position), factor))

    return multiplied
