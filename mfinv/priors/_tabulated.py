"""A user's function or table of wavenumber, checked and kept as plain numbers."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from mfinv._support import Floats, as_floats, finite_floats, frozen, storable
from mfinv.cosmology import VOLUME, WAVENUMBER, require_power
from mfinv.errors import InputError

K = np.geomspace(1e-6, 1e5, 5501)  # h/Mpc
_TINY = 1e-250

# Where a function of k and μ is tabulated. Stored fits depend on these.
_LOG_K = np.linspace(math.log(1e-5), math.log(1e3), 1843)  # h/Mpc
_MU = np.linspace(0, 1, 81)


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Tabulated:
    """A function of k that is nowhere negative, and zero beyond its table."""

    k: Floats
    values: Floats

    def __call__(self, k: ArrayLike) -> Floats:
        log_k = np.log(np.maximum(finite_floats(k, "k", WAVENUMBER), _TINY))
        values = np.exp(self._logarithm(log_k))
        return np.where(values > 2 * _TINY, values, 0.0)

    @functools.cached_property
    def _logarithm(self) -> Any:
        logarithms = np.log(self.k), np.log(np.maximum(self.values, _TINY))
        return PchipInterpolator(*logarithms, extrapolate=False)

    def __repr__(self) -> str:
        return f"<table of {len(self.k):,} wavenumbers>"


def tabulate(given: Any, name: str, unit: str = "") -> Tabulated:
    """Take a function of k, the pair ``(k, values)``, or an array with those two columns."""
    if isinstance(given, Tabulated):
        return given
    if hasattr(given, "nyquist"):
        given = _rolled_off(given)
    k, values = (K, _call(given, name, unit)) if callable(given) else _columns(given, name, unit)
    require_power(values, k, name)
    return Tabulated(frozen(k), frozen(values))


def _rolled_off(measured: Any) -> Callable[[Floats], Floats]:
    """A mesh's spectrum stops at its Nyquist frequency, but its corners hold shorter waves."""
    edge = measured.nyquist
    return lambda k: measured(np.minimum(k, edge)) * np.exp(4 * np.minimum(1 - (k / edge) ** 2, 0))


def _call(function: Callable[..., Any], name: str, unit: str) -> Floats:
    with np.errstate(all="ignore"):  # whatever matters shows in the values
        try:
            try:
                result = function(K.copy())
            except (TypeError, ValueError):  # it may take only one number at a time
                result = [function(k) for k in K.tolist()]
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"{name} must accept any k from {K[0]:g} to {K[-1]:g} h/Mpc, or be given as a "
                f"table (k, values), but it failed: {error}"
            ) from None
    values = as_floats(result, name, unit)
    if values.shape not in ((), K.shape):
        raise InputError(f"{name} returned shape {values.shape} for k of shape {K.shape}")
    return np.broadcast_to(values, K.shape)


def _columns(table: Any, name: str, unit: str) -> tuple[Floats, Floats]:
    if not isinstance(table, tuple | list | np.ndarray) or getattr(table, "ndim", 2) != 2:
        raise InputError(
            f"{name} must be a function of k or a table (k, values), not {type(table).__name__}"
        )
    columns = table if len(table) == 2 else as_floats(table, name).T
    if len(columns) != 2:
        raise InputError(f"the table of {name} must have two columns, k and its values")
    k, values = finite_floats(columns[0], "k", WAVENUMBER), as_floats(columns[1], name, unit)
    if k.ndim != 1 or k.shape != values.shape:
        raise InputError(f"the columns of {name} have shapes {k.shape} and {values.shape}")
    distinct, rows = np.unique(k, return_index=True)
    if len(distinct) < len(k) or (k < 0).any() or (k > 0).sum() < 2:
        raise InputError(f"the table of {name} needs two or more k, none negative or repeated")
    return distinct[distinct > 0], values[rows[distinct > 0]]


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
        require_power(values, k, "power")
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
