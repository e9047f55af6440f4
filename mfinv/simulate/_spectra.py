"""Power spectra: functions P(k), with k in h/Mpc and P in (Mpc/h)³."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, as_floats, finite_floats, frozen
from mfinv.errors import InputError

Power: TypeAlias = Callable[[Floats], Floats]

WAVENUMBER = "littleh/Mpc"
VOLUME = "Mpc3/littleh3"

# Wide enough for any variance, and fine enough for the baryon wiggles.
WIDE_K = np.geomspace(1e-5, 1e5, 4001)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PowerTable:
    """A power spectrum given as a table, such as CAMB or CLASS writes. Call it as ``power(k)``.

    It is interpolated in log k and log P, and continues as a power law beyond each end.

    Parameters
    ----------
    k : array_like
        Wavenumbers in h/Mpc, in any order.
    power : array_like
        P(k) in (Mpc/h)³.
    """

    k: Floats
    power: Floats

    def __init__(self, k: ArrayLike, power: ArrayLike) -> None:
        k = finite_floats(k, "the table's k", WAVENUMBER)
        power = finite_floats(power, "the table's power", VOLUME)
        if k.ndim != 1 or k.shape != power.shape or len(k) < 2:
            raise InputError(
                f"k and power must be two columns of at least two rows, "
                f"not of shapes {k.shape} and {power.shape}"
            )
        for name, column in (("k", k), ("power", power)):
            if column.min() <= 0:
                raise InputError(f"the table's {name} must be positive, but holds {column.min():g}")
        distinct, rows, repeats = np.unique(k, return_index=True, return_counts=True)
        if repeats.max() > 1:
            raise InputError(f"the table holds k = {distinct[repeats.argmax()]:g} more than once")
        object.__setattr__(self, "k", frozen(distinct))
        object.__setattr__(self, "power", frozen(power[rows]))

    def __call__(self, k: ArrayLike) -> Floats:
        """P(k), which is zero at k = 0."""
        k = wavenumbers(k)
        known_k, known_power = np.log(self.k), np.log(self.power)
        log_k = np.log(np.where(k > 0, k, self.k[0]))
        row = np.clip(np.searchsorted(known_k, log_k) - 1, 0, len(known_k) - 2)
        slope = (np.diff(known_power) / np.diff(known_k))[row]
        return np.where(k > 0, np.exp(known_power[row] + slope * (log_k - known_k[row])), 0.0)

    def __repr__(self) -> str:
        return f"PowerTable({len(self.k)} rows; k {self.k[0]:.3g} to {self.k[-1]:.3g} h/Mpc)"


def top_hat_variance(power: Power, radius: ArrayLike) -> Floats:
    """The variance in spheres of each ``radius`` (Mpc/h) of a field with the spectrum ``power``."""
    per_log_k = evaluate(power, WIDE_K) * WIDE_K**3 / (2 * np.pi**2)
    window = top_hat(radii(radius)[..., None] * WIDE_K)
    return np.asarray(np.trapezoid(per_log_k * window**2, np.log(WIDE_K)))


def top_hat(x: Floats) -> Floats:
    """The Fourier transform of a sphere, at ``x`` = k × radius."""
    safe = np.maximum(x, 1e-2)
    return np.where(x < 1e-2, 1 - x**2 / 10, 3 * (np.sin(safe) - safe * np.cos(safe)) / safe**3)


def bond_efstathiou(k: Floats, shape_parameter: float) -> Floats:
    """The transfer function of cold dark matter that Jenkins et al. (1998) and the paper use."""
    q = k / shape_parameter
    damping: Floats = 6.4 * q + (3.0 * q) ** 1.5 + (1.7 * q) ** 2
    return (1 + damping**1.13) ** (-1 / 1.13)


def eisenstein_hu(k: Floats, cosmology: Any) -> Floats:
    """The transfer function of Eisenstein & Hu (1998), wiggles included, for an astropy model."""
    # This function of colossus is pure: unlike its Cosmology, it has no cache or global state.
    from colossus.cosmology.power_spectrum import modelEisenstein98

    temperature = cosmology.Tcmb0.value or 2.7255  # astropy's default of 0 K means "no radiation"
    flat = np.maximum(k.ravel(), 1e-8)
    transfer = modelEisenstein98(flat, cosmology.h, cosmology.Om0, cosmology.Ob0, temperature)
    return np.reshape(transfer, k.shape)


def peacock_dodds(linear: Power, suppression: float) -> PowerTable:
    """The non-linear spectrum of Peacock & Dodds (1996).

    ``suppression`` is their g: the linear growth relative to that of a universe with Ω = 1.
    """
    k = WIDE_K
    here, below, above = (evaluate(linear, k * factor) for factor in (1, 0.5 / 1.01, 0.5 * 1.01))
    with np.errstate(divide="ignore", invalid="ignore"):
        steepness = 1 + np.log(above / below) / np.log(1.01**2) / 3  # 1 + n/3, at k/2
    # The fit is undefined where the spectrum falls as fast as k⁻³.
    valid = np.logical_and.accumulate((steepness > 0.01) & (here > 0))
    if valid.sum() < 2:
        raise InputError("the Peacock-Dodds fit needs a positive spectrum less steep than k⁻³")
    k, steepness = k[valid], steepness[valid]
    x = here[valid] * k**3 / (2 * np.pi**2)
    a, b, alpha, beta, v = (
        factor * steepness**exponent
        for factor, exponent in (
            (0.482, -0.947),
            (0.226, -1.778),
            (3.310, -0.244),
            (0.862, -0.287),
            (11.55, -0.423),
        )
    )
    collapsed = (a * x) ** alpha
    virialised = collapsed * suppression**3 / (v * np.sqrt(x))
    nonlinear = x * ((1 + b * beta * x + collapsed**beta) / (1 + virialised**beta)) ** (1 / beta)
    k = k * np.cbrt(1 + nonlinear)
    return PowerTable(k, 2 * np.pi**2 * nonlinear / k**3)


def evaluate(power: Power, k: Floats) -> Floats:
    """Call a user's spectrum, and refuse what cannot be one."""
    if not callable(power):
        raise InputError(f"power must be a function of k, such as a PowerTable, not {power!r:.40}")
    values = as_floats(power(k), "the power spectrum", VOLUME)
    if values.shape not in ((), k.shape):
        raise InputError(f"power(k) has shape {values.shape} for k of shape {k.shape}")
    values = np.broadcast_to(values, k.shape)
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise InputError(
            f"the power spectrum must be finite and not negative, "
            f"but is {values[bad][0]:g} at k = {k[bad][0]:g} h/Mpc"
        )
    return values


def wavenumbers(k: ArrayLike) -> Floats:
    """The moduli of a user's wavenumbers, in h/Mpc."""
    return np.abs(finite_floats(k, "k", WAVENUMBER))


def radii(radius: ArrayLike) -> Floats:
    """A user's smoothing lengths, in Mpc/h."""
    lengths = finite_floats(radius, "the smoothing length", LENGTH)
    if (lengths < 0).any():
        raise InputError(f"the smoothing length must not be negative, but is {lengths.min():g}")
    return lengths
