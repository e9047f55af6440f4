"""How a universe expands, and how structure grows in it.

:class:`Universe` serves any cosmology, by way of astropy. The priors need Planck 2018 alone, and
take it from the closed forms named ``planck_*``, which spare them the second that astropy takes to
load. Power spectra are functions P(k), with k in h/Mpc and P in (Mpc/h)³.
"""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    LENGTH,
    Floats,
    as_floats,
    finite_floats,
    frozen,
    non_negative,
    number,
    positive,
)
from mfinv.errors import InputError, MfinvWarning

SPEED_OF_LIGHT = 299_792.458  # km/s
DEFAULT_OMEGA_M = 0.31

# Planck 2018, flat.
PLANCK_H = 0.6766
_PLANCK_MATTER = 0.30966
_PLANCK_BARYONS = 0.04897
_PLANCK_NEUTRINOS = 0.00144
_PLANCK_TILT = 0.9665
_PLANCK_SIGMA8 = 0.8102
_CMB_TEMPERATURE = 2.7255  # K

_PAPER_SHAPE_PARAMETER = 0.5
_PAPER_SIGMA8 = 0.51
_EARLIEST_REDSHIFT = 1e4

Power: TypeAlias = Callable[[Floats], Floats]

WAVENUMBER = "littleh/Mpc"
VOLUME = "Mpc3/littleh3"

# Wide enough for any variance, and fine enough for the baryon wiggles.
WIDE_K = np.geomspace(1e-5, 1e5, 4001)
_PLANCK_LOG_K = np.linspace(math.log(1e-5), math.log(1e3), 1843)


class Universe:
    """An expansion history and a linear power spectrum.

    With no arguments it is the paper's: Ω = 1, h = 0.5, Γ = 0.5 and σ₈ = 0.51.

    Parameters
    ----------
    cosmology : astropy cosmology or its name, optional
        Sets the expansion and, unless ``power`` is given, an Eisenstein & Hu (1998) spectrum.
    power : callable, optional
        The linear spectrum ``power(k)`` at ``power_redshift``, such as a :class:`PowerTable`.
    sigma8 : float, optional
        Today's linear rms in spheres of 8 Mpc/h. By default, that of ``power`` or ``cosmology``.
    spectral_index : float, optional
        The primordial slope. By default, that of ``cosmology``.
    power_redshift : float
        The redshift at which ``power`` holds.

    Examples
    --------
    >>> universe = mfinv.simulate.Universe("Planck18")
    >>> power = universe.linear_power(redshift=2.5)
    >>> round(float(universe.growth_rate(2.5)), 2)
    0.97
    """

    def __init__(
        self,
        cosmology: Any = None,
        power: Power | None = None,
        *,
        sigma8: float | None = None,
        spectral_index: float | None = None,
        power_redshift: float = 0.0,
    ) -> None:
        self.cosmology: Any = None if cosmology is None else _astropy_cosmology(cosmology)
        self.omega_matter = 1.0 if self.cosmology is None else positive(self.cosmology.Om0, "Om0")
        self._growth = self._integrate_growth()
        if power is None:
            if power_redshift != 0:
                raise InputError("power_redshift is the redshift of power, which is not given")
            power = self._fitted_spectrum(spectral_index)
            sigma8 = self._parameter(sigma8, "sigma8", "sigma8", _PAPER_SIGMA8)
        elif spectral_index is not None:
            raise InputError("give power or spectral_index, not both: power has its own slope")
        self._spectrum = power
        own_sigma8 = positive(np.sqrt(top_hat_variance(power, 8.0)), "the spectrum's sigma8")
        if sigma8 is None:
            sigma8 = own_sigma8 / float(self.growth_factor(power_redshift))
        self.sigma8 = positive(sigma8, "sigma8")
        self._normalisation = (self.sigma8 / own_sigma8) ** 2

    def kms_per_mpc(self, redshift: ArrayLike) -> Floats:
        """H(redshift) / (1 + redshift), in km/s per comoving h⁻¹ Mpc.

        Parameters
        ----------
        redshift : array_like
            From 0 to 10,000.
        """
        redshift = _redshifts(redshift)
        return np.divide(100 * self._expansion_rate(redshift), 1 + redshift)

    def growth_factor(self, redshift: ArrayLike) -> Floats:
        """The linear growth D, which is 1 today.

        Parameters
        ----------
        redshift : array_like
            From 0 to 10,000.
        """
        log_growth, _ = self._growth_at(redshift)
        growth: Floats = np.exp(log_growth - self._growth(0.0)[0])
        return growth

    def growth_rate(self, redshift: ArrayLike) -> Floats:
        """f = d ln D / d ln a.

        Parameters
        ----------
        redshift : array_like
            From 0 to 10,000.
        """
        log_growth, log_momentum = self._growth_at(redshift)
        redshift = _redshifts(redshift)
        rate: Floats = np.exp(log_momentum - log_growth) * (1 + redshift) ** 2
        return rate / self._expansion_rate(redshift)

    def linear_power(self, redshift: float = 0.0) -> Power:
        """The linear spectrum at ``redshift``, as a function of k in h/Mpc.

        Parameters
        ----------
        redshift : float
            When the spectrum holds.
        """
        scale = self._normalisation * self.growth_factor(non_negative(redshift, "redshift")) ** 2
        return lambda k: scale * evaluate(self._spectrum, wavenumbers(k))

    def nonlinear_power(self, redshift: float = 0.0) -> Power:
        """The non-linear spectrum of Peacock & Dodds (1996), as a function of k in h/Mpc.

        Parameters
        ----------
        redshift : float
            When the spectrum holds.
        """
        linear = self.linear_power(redshift)
        # Their g is D/a, scaled to 1 while matter dominates. This is the fit that they adopt.
        matter = self.omega_matter * (1 + redshift) ** 3 / self._expansion_rate(redshift) ** 2
        vacuum = 0.0 if self.cosmology is None else self.cosmology.Ode(redshift)
        suppression = (
            2.5 * matter / (matter ** (4 / 7) - vacuum + (1 + matter / 2) * (1 + vacuum / 70))
        )
        return peacock_dodds(linear, float(suppression))

    def __repr__(self) -> str:
        name = "the paper's" if self.cosmology is None else self.cosmology.name or "astropy"
        table = "; tabulated spectrum" if isinstance(self._spectrum, PowerTable) else ""
        return (
            f"Universe({name} expansion, Ωm {self.omega_matter:.4g}, σ8 {self.sigma8:.4g}{table})"
        )

    def _expansion_rate(self, redshift: Floats | float) -> Floats:
        """H / H₀."""
        if self.cosmology is None:
            return np.asarray(np.power(1 + redshift, 1.5))
        return np.asarray(self.cosmology.efunc(redshift))

    def _integrate_growth(self) -> Any:
        """ln D and ln p against ln a, where p = a² (H/H₀) dD/d ln a is a particle's momentum."""
        from scipy.integrate import solve_ivp  # slow to load, and reading files does not need it

        def slopes(log_a: float, state: Floats) -> list[Any]:
            a = np.exp(log_a)
            rate, ratio = self._expansion_rate(1 / a - 1), np.exp(state[1] - state[0])
            return [ratio / (a**2 * rate), 1.5 * self.omega_matter / (a * rate * ratio)]

        a = 1 / (1 + _EARLIEST_REDSHIFT)
        start = np.log([a, a**3 * float(self._expansion_rate(_EARLIEST_REDSHIFT))])
        span = (np.log(a), 0.0)
        return solve_ivp(slopes, span, start, rtol=1e-9, atol=1e-9, dense_output=True).sol

    def _growth_at(self, redshift: ArrayLike) -> Floats:
        log_a = -np.log1p(_redshifts(redshift))
        return np.reshape(self._growth(log_a.ravel()), (2, *log_a.shape))

    def _fitted_spectrum(self, spectral_index: float | None) -> Power:
        slope = self._parameter(spectral_index, "spectral_index", "n", 1.0)
        if self.cosmology is None:
            return lambda k: k**slope * bond_efstathiou(k, _PAPER_SHAPE_PARAMETER) ** 2
        if not self.cosmology.Ob0:
            raise InputError("the cosmology has no baryons: give it an Ob0, or give power")
        model = self.cosmology
        cmb = model.Tcmb0.value or _CMB_TEMPERATURE  # astropy's default of 0 K means no radiation
        return lambda k: k**slope * _eisenstein_hu(k, model.h, model.Om0, model.Ob0, cmb) ** 2

    def _parameter(self, given: float | None, name: str, key: str, in_paper: float) -> float:
        """The value given, or else the one that astropy keeps with its named cosmologies."""
        if given is None:
            given = in_paper if self.cosmology is None else self.cosmology.meta.get(key)
        if given is None:
            raise InputError(f"this cosmology does not record its {name}: give {name}=")
        return number(given, name)


def universe_or_default(universe: Any) -> Universe:
    """The universe given, or the paper's."""
    if universe is not None and not isinstance(universe, Universe):
        raise InputError(
            f"universe must be a Universe, not {type(universe).__name__}: use Universe(cosmology)"
        )
    return universe or Universe()


def warn_if_extrapolated(universe: Universe, lowest: float, highest: float) -> None:
    """Warn if wavenumbers between these two lie beyond a universe's tabulated spectrum."""
    table = universe._spectrum
    if isinstance(table, PowerTable) and (lowest < table.k[0] or highest > table.k[-1]):
        warnings.warn(
            f"the box needs k from {lowest:.3g} to {highest:.3g} h/Mpc, but the table covers "
            f"{table.k[0]:.3g} to {table.k[-1]:.3g}; it is continued as a power law",
            MfinvWarning,
            stacklevel=2,
        )


def expansion(cosmology: Any, redshifts: Floats) -> tuple[str, float, Floats]:
    """A description, Ω_k and H / H₀, for an astropy cosmology, its name, or Ω_m of a flat one."""
    if isinstance(cosmology, str):
        cosmology = _astropy_cosmology(cosmology)
    if hasattr(cosmology, "efunc"):
        description = cosmology.name or " ".join(str(cosmology).split())
        return description, float(cosmology.Ok0), np.asarray(cosmology.efunc(redshifts))
    matter = DEFAULT_OMEGA_M if cosmology is None else number(cosmology, "cosmology, as Omega_m,")
    if not 0 < matter <= 1:
        raise InputError(f"cosmology, as Omega_m, must be above 0 and at most 1, not {matter:g}")
    return f"flat LCDM, Omega_m = {matter:g}", 0.0, _flat_expansion_rate(matter, redshifts)


def planck_kms_per_mpc(redshift: ArrayLike) -> Floats:
    """H / (1 + redshift), in km/s per h⁻¹ Mpc."""
    return np.asarray(100 * _flat_expansion_rate(_PLANCK_MATTER, redshift) / np.add(1.0, redshift))


def planck_growth_factor(redshift: ArrayLike) -> Floats:
    """The linear growth D, which is 1 today."""
    from scipy.special import hyp2f1

    a = 1 / np.add(1.0, redshift)
    vacuum = 1 / (_PLANCK_MATTER + _PLANCK_NEUTRINOS) - 1
    then = hyp2f1(1 / 3, 1, 11 / 6, -vacuum * a**3)
    now = hyp2f1(1 / 3, 1, 11 / 6, -vacuum)
    # Neutrinos speed the expansion, but do not fall in.
    return np.asarray(a ** (1 - 0.6 * _PLANCK_NEUTRINOS / _PLANCK_MATTER) * then / now)


def planck_growth_rate(redshift: ArrayLike) -> Floats:
    """f = d ln D / d ln a."""
    step = 1e-4
    earlier = planck_growth_factor(np.add(1.0, redshift) * math.exp(step) - 1)
    later = planck_growth_factor(np.add(1.0, redshift) * math.exp(-step) - 1)
    return np.asarray(np.log(later / earlier) / (2 * step))


def planck_linear_power(k: Floats, redshift: float) -> Floats:
    """The spectrum of Eisenstein & Hu (1998)."""
    today = np.interp(np.log(k + 1e-300), _PLANCK_LOG_K, _planck_log_power(), -np.inf, -np.inf)
    return np.asarray(np.exp(today) * planck_growth_factor(redshift) ** 2)


@functools.cache
def _planck_log_power() -> Floats:
    k = np.exp(_PLANCK_LOG_K)
    transfer = _eisenstein_hu(k, PLANCK_H, _PLANCK_MATTER, _PLANCK_BARYONS, _CMB_TEMPERATURE)
    power = k**_PLANCK_TILT * transfer**2
    variance = np.trapezoid(power * k**3 * top_hat(8 * k) ** 2, _PLANCK_LOG_K) / (2 * math.pi**2)
    return np.asarray(np.log(power * _PLANCK_SIGMA8**2 / variance))


def _flat_expansion_rate(matter: float, redshift: ArrayLike) -> Floats:
    """H / H₀ in a flat universe of matter and vacuum."""
    return np.asarray(np.sqrt(matter * np.add(1.0, redshift) ** 3 + 1 - matter))


def _astropy_cosmology(given: Any) -> Any:
    from astropy import cosmology

    if isinstance(given, str):
        for name in cosmology.realizations.available:
            if name.lower() == given.lower():
                return getattr(cosmology, name)
    elif isinstance(given, cosmology.FLRW):
        return given
    names = ", ".join(cosmology.realizations.available)
    raise InputError(f"cosmology must be one of {names} or an astropy cosmology, not {given!r:.40}")


def _redshifts(redshift: ArrayLike) -> Floats:
    values = finite_floats(redshift, "redshift")
    bad = (values < 0) | (values > _EARLIEST_REDSHIFT)
    if bad.any():
        raise InputError(
            f"redshift must lie between 0 and {_EARLIEST_REDSHIFT:g}, not {values[bad].flat[0]:g}"
        )
    return values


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
    """The variance of a field in spheres.

    Parameters
    ----------
    power : callable
        The field's spectrum, ``power(k)``.
    radius : array_like
        Of the spheres, in Mpc/h.
    """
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


def _eisenstein_hu(k: Floats, h: float, matter: float, baryons: float, cmb: float) -> Floats:
    """The transfer function of Eisenstein & Hu (1998), wiggles included."""
    # This function of colossus is pure: unlike its Cosmology, it has no cache or global state.
    from colossus.cosmology.power_spectrum import modelEisenstein98

    transfer = modelEisenstein98(np.maximum(k.ravel(), 1e-8), h, matter, baryons, cmb)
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
    a = 0.482 * steepness**-0.947
    b = 0.226 * steepness**-1.778
    alpha = 3.310 * steepness**-0.244
    beta = 0.862 * steepness**-0.287
    v = 11.55 * steepness**-0.423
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
    require_power(values, k, "the power spectrum")
    return values


def require_power(values: Floats, k: Floats, name: str) -> None:
    """Refuse values that cannot be those of a spectrum at these wavenumbers."""
    bad = ~np.isfinite(values) | (values < 0)
    if bad.any():
        raise InputError(
            f"{name} must be finite and not negative, but is {values[bad][0]:g} "
            f"at k = {k[bad][0]:.3g} h/Mpc"
        )


def wavenumbers(k: ArrayLike) -> Floats:
    """The moduli of a user's wavenumbers, in h/Mpc."""
    return np.abs(finite_floats(k, "k", WAVENUMBER))


def radii(radius: ArrayLike) -> Floats:
    """A user's smoothing lengths, in Mpc/h."""
    lengths = finite_floats(radius, "the smoothing length", LENGTH)
    if (lengths < 0).any():
        raise InputError(f"the smoothing length must not be negative, but is {lengths.min():g}")
    return lengths
