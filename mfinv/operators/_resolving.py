"""How fine a lattice must be for a kernel to be interpolated from it."""

import math

import numpy as np

from mfinv.kernels import Kernel
from mfinv.operators._pointwise import STENCIL, lagrange_weights


def interpolation_error(kernel: Kernel, step: float) -> float:
    """The most that a correlation is missed by interpolating half-way between nodes."""
    middle = (STENCIL - 1) / 2
    weights = lagrange_weights(np.array([middle]))[0]
    others = middle + np.arange(0, 8, 0.5)
    interpolated = kernel(step * np.abs(others[:, None] - np.arange(STENCIL))) @ weights
    return float(np.abs(interpolated - kernel(step * (others - middle))).max())


def resolving_step(kernel: Kernel, error: float) -> float:
    """The largest step at which :func:`interpolation_error` is at most ``error``."""
    coarse, fine = kernel.length, kernel.length * 1e-6
    for _ in range(10):
        middle = math.sqrt(coarse * fine)
        if interpolation_error(kernel, middle) > error:
            coarse = middle
        else:
            fine = middle
    return fine
