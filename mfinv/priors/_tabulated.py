"""A user's function or table of wavenumber, checked and kept as plain numbers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from mfinv._support import Floats, as_floats, finite_floats, frozen, storable
from mfinv.errors import InputError

WAVENUMBER, VOLUME = "littleh/Mpc", "Mpc3/littleh3"
K = np.geomspace(1e-6, 1e5, 5501)  # h/Mpc
_TINY = 1e-250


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
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise InputError(
            f"{name} must be finite and not negative, but is {values[bad][0]:g} "
            f"at k = {k[bad][0]:.3g} h/Mpc"
        )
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
