"""The power spectrum of the forest's flux, and of the matter behind it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, as_floats, frozen, storable
from mfinv.cosmology import (
    PLANCK_H,
    planck_growth_factor as growth_factor,
    planck_growth_rate as growth_rate,
    planck_kms_per_mpc as kms_per_mpc,
    planck_linear_power as linear_power,
)
from mfinv.errors import InputError
from mfinv.priors._tabulated import VOLUME

FOREST_REDSHIFTS = 1.7, 4.7  # as far as the published values can be carried
MOST_NONLINEAR = 5.0  # it is an exponent, and beyond this the variance runs away

# Inferred from DESI DR1's 1D power by the ForestFlow project (github.com/igmhub/ForestFlow), for
# the model of Arinyo-i-Prats et al. (2015). Their wavenumbers are in 1/Mpc, without h.
_NAMES = "redshift", "bias", "beta", "q1", "q2", "kvav", "av", "bv", "kp"
_PUBLISHED = np.array(
    [
        [2.2, 0.1134, 1.4161, 0.2467, 0.2707, 0.5354, 0.4357, 1.6781, 10.1432],
        [2.33, 0.1236, 1.4161, 0.2792, 0.2716, 0.5532, 0.4259, 1.6749, 10.8388],
        [2.4, 0.129, 1.4142, 0.3014, 0.268, 0.5635, 0.4192, 1.671, 11.3325],
        [2.6, 0.1475, 1.4214, 0.366, 0.2387, 0.5784, 0.392, 1.6586, 13.6962],
        [2.8, 0.1712, 1.3929, 0.4186, 0.2149, 0.5991, 0.397, 1.6661, 15.6327],
        [3.0, 0.204, 1.2828, 0.4667, 0.2013, 0.6605, 0.4683, 1.7125, 15.3143],
        [3.2, 0.2388, 1.1945, 0.5439, 0.1684, 0.7174, 0.5231, 1.7499, 15.3602],
        [3.4, 0.2757, 1.11, 0.6335, 0.1334, 0.7724, 0.5521, 1.7794, 15.7986],
        [3.6, 0.3227, 0.9796, 0.6456, 0.1708, 0.8591, 0.5761, 1.8035, 17.1742],
        [3.8, 0.3737, 0.858, 0.6561, 0.2325, 0.9508, 0.5839, 1.8084, 18.8264],
        [4.0, 0.4294, 0.7448, 0.6603, 0.3273, 1.0406, 0.5766, 1.7944, 20.6935],
        [4.2, 0.4924, 0.6301, 0.6449, 0.4762, 1.1459, 0.564, 1.7721, 22.375],
    ]
)

_LOG_K = np.linspace(math.log(1e-5), math.log(1e3), 1843)  # h/Mpc
_MU = np.linspace(0, 1, 81)


def published(name: str, redshift: ArrayLike) -> Floats:
    """A parameter of the model. Past the table the bias is a power law, and the rest constant."""
    known, values = np.log1p(_PUBLISHED[:, 0]), np.log(_PUBLISHED[:, _NAMES.index(name)])
    wanted = np.log1p(np.clip(redshift, *FOREST_REDSHIFTS))
    logarithm = np.interp(wanted, known, values)
    if name == "bias":
        slopes = np.diff(values) / np.diff(known)
        beyond = wanted - wanted.clip(known[0], known[-1])
        logarithm += beyond * np.where(beyond < 0, slopes[0], slopes[-1])
    return np.asarray(np.exp(logarithm))


def matter_power(k: Floats, redshift: float) -> Floats:
    """The linear spectrum, less the waves that the gas's pressure smooths away."""
    return linear_power(k, redshift) * np.exp(-np.square(k * PLANCK_H / published("kp", redshift)))


def nonlinear_growth(k: Floats, mu: Floats, redshift: float) -> Floats:
    """The logarithm of the factor by which growth and random motions change the flux's power."""
    q1, q2, kvav, av, bv = (published(name, redshift) for name in _NAMES[3:8])
    variance = k**3 * linear_power(k, redshift) / (2 * math.pi**2)
    return np.asarray(variance * (q1 + q2 * variance) * (1 - (k * PLANCK_H) ** av * mu**bv / kvav))


@storable
@dataclass(frozen=True, eq=False, repr=False)
class AnisotropicTable:
    """A user's P(k, μ) as plain numbers, so that a fit can be saved."""

    values: Floats

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "AnisotropicTable":
        """Tabulate and check a function."""
        k, mu = (np.array(a) for a in np.broadcast_arrays(np.exp(_LOG_K)[:, None], _MU))
        try:
            with np.errstate(all="ignore"):  # whatever matters shows in the values
                values = np.broadcast_to(as_floats(function(k, mu), "power", VOLUME), k.shape)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"power must be a function of two arrays, k from {k.min():g} to {k.max():g} h/Mpc "
                f"and mu from 0 to 1, but it failed: {error}"
            ) from None
        if (bad := ~np.isfinite(values) | (values < 0)).any():
            raise InputError(
                f"power must be finite and not negative, but is {values[bad][0]:g} at "
                f"k = {k[bad][0]:.3g} h/Mpc and mu = {mu[bad][0]:.3g}"
            )
        per_log_k = (values * k**3).mean(axis=1)
        if not per_log_k[k[:, 0] > 0.01].any():
            raise InputError("power is zero for all k above 0.01 h/Mpc")
        if per_log_k[(k[:, 0] > 100) | (k[:, 0] < 1e-3)].sum() > 0.01 * per_log_k.sum():
            raise InputError(
                "power must have its variance between k = 0.001 and 100 h/Mpc: multiply it by a "
                "window such as exp(−k² R²)"
            )
        return cls(frozen(values))

    def __call__(self, k: Floats, mu: Floats) -> Floats:
        from scipy.ndimage import map_coordinates

        row = (np.log(k + 1e-300) - _LOG_K[0]) / (_LOG_K[1] - _LOG_K[0])
        places = np.broadcast_arrays(*np.atleast_1d(row, mu * (len(_MU) - 1)))
        values = np.exp(map_coordinates(self._logarithms, places, order=1, cval=-1e3))
        return np.asarray(values.reshape(np.broadcast(k, mu).shape))

    @functools.cached_property
    def _logarithms(self) -> Floats:
        return np.log(np.maximum(self.values, 1e-300))

    def __repr__(self) -> str:
        return "<your own P(k, mu)>"


__all__ = ["growth_factor", "growth_rate", "kms_per_mpc", "linear_power"]
