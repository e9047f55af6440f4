"""How a universe expands, and how structure grows in it."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from mfinv._support import Floats, finite_floats, non_negative, number, positive
from mfinv.errors import InputError, MfinvWarning
from mfinv.simulate._spectra import (
    Power,
    PowerTable,
    bond_efstathiou,
    eisenstein_hu,
    evaluate,
    peacock_dodds,
    top_hat_variance,
    wavenumbers,
)

_PAPER_SHAPE_PARAMETER = 0.5
_PAPER_SIGMA8 = 0.51
_EARLIEST_REDSHIFT = 1e4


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

    Examples
    --------
    >>> universe = Universe("Planck18")
    >>> power = universe.linear_power(redshift=2.5)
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
        self.cosmology = _astropy_cosmology(cosmology)
        self.omega_matter = 1.0 if cosmology is None else positive(self.cosmology.Om0, "Om0")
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
        """H(redshift) / (1 + redshift), in km/s per comoving h⁻¹ Mpc."""
        redshift = _redshifts(redshift)
        return np.divide(100 * self._expansion_rate(redshift), 1 + redshift)

    def growth_factor(self, redshift: ArrayLike) -> Floats:
        """The linear growth D, which is 1 today."""
        log_growth, _ = self._growth_at(redshift)
        growth: Floats = np.exp(log_growth - self._growth(0.0)[0])
        return growth

    def growth_rate(self, redshift: ArrayLike) -> Floats:
        """f = d ln D / d ln a."""
        log_growth, log_momentum = self._growth_at(redshift)
        redshift = _redshifts(redshift)
        rate: Floats = np.exp(log_momentum - log_growth) * (1 + redshift) ** 2
        return rate / self._expansion_rate(redshift)

    def linear_power(self, redshift: float = 0.0) -> Power:
        """The linear spectrum at ``redshift``, as a function of k in h/Mpc."""
        scale = self._normalisation * self.growth_factor(non_negative(redshift, "redshift")) ** 2
        return lambda k: scale * evaluate(self._spectrum, wavenumbers(k))

    def nonlinear_power(self, redshift: float = 0.0) -> Power:
        """The non-linear spectrum of Peacock & Dodds (1996), as a function of k in h/Mpc."""
        linear = self.linear_power(redshift)
        # Their g is D/a, scaled to 1 while matter dominates. This is the fit that they adopt.
        matter = self.omega_matter * (1 + redshift) ** 3 / self._expansion_rate(redshift) ** 2
        vacuum = 0.0 if self.cosmology is None else self.cosmology.Ode(redshift)
        suppression = (
            2.5 * matter / (matter ** (4 / 7) - vacuum + (1 + matter / 2) * (1 + vacuum / 70))
        )
        return peacock_dodds(linear, float(suppression))

    def _warn_if_extrapolated(self, lowest: float, highest: float) -> None:
        """Warn if wavenumbers between these two lie beyond a tabulated spectrum."""
        table = self._spectrum
        if isinstance(table, PowerTable) and (lowest < table.k[0] or highest > table.k[-1]):
            warnings.warn(
                f"the box needs k from {lowest:.3g} to {highest:.3g} h/Mpc, but the table covers "
                f"{table.k[0]:.3g} to {table.k[-1]:.3g}; it is continued as a power law",
                MfinvWarning,
                stacklevel=2,
            )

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
        return lambda k: k**slope * eisenstein_hu(k, self.cosmology) ** 2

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


def _astropy_cosmology(given: Any) -> Any:
    if given is None:
        return None
    from astropy import cosmology

    if isinstance(given, str):
        for name in cosmology.realizations.available:
            if name.lower() == given.lower():
                return getattr(cosmology, name)
    elif isinstance(given, cosmology.FLRW):
        return given
    names = ", ".join(cosmology.realizations.available)
    raise InputError(f"cosmology must be an astropy cosmology or one of {names}, not {given!r:.40}")


def _redshifts(redshift: ArrayLike) -> Floats:
    values = finite_floats(redshift, "redshift")
    if (bad := (values < 0) | (values > _EARLIEST_REDSHIFT)).any():
        raise InputError(
            f"redshift must lie between 0 and {_EARLIEST_REDSHIFT:g}, not {values[bad].flat[0]:g}"
        )
    return values
