"""The prior of the Lyman-α forest itself."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import (
    LENGTH,
    Floats,
    Seed,
    count,
    finite_floats,
    generator,
    non_negative,
    number,
    one_of,
    positive,
    require_memory,
    storable,
)
from mfinv.errors import InputError
from mfinv.kernels import Kernel
from mfinv.lines import Lines
from mfinv.operators import CrossSpectrum, NeighbourCovariance, Nodes
from mfinv.parallel import serial_blas
from mfinv.priors._defaults import PriorDefaults
from mfinv.priors._field_kernel import FieldKernel
from mfinv.priors._protocol import (
    DENSITY,
    EXACT,
    FIELDS,
    OBSERVED,
    VELOCITY,
    Accuracy,
    allows_single_precision,
)
from mfinv.priors._tabulated import WAVENUMBER
from mfinv.priors.forest import _power
from mfinv.priors.forest._draws import Waves
from mfinv.priors.forest._power import FOREST_REDSHIFTS, AnisotropicTable, published
from mfinv.priors.forest._roots import Field, cross_spectrum
from mfinv.priors.forest._spectrum import FLUX, MATTER, Spectrum, root_of
from mfinv.sky import SPEED_OF_LIGHT, SkyFrame
from mfinv.survey import Survey

# In the logarithm. The published errors are far smaller, but they are those of the true forest,
# and damped lines, metals and the choice of a mean flux all move what a survey sees.
_SPREADS = {"bias": 0.3, "beta": 0.4, "nonlinearity": 0.7}
_BRIGHTEST_CONTRAST = 0.4  # a median above this is that of a flux


@storable
@dataclass(frozen=True, eq=False, repr=False)
class ForestPrior(PriorDefaults):
    """Flux contrast with the forest's own power spectrum, and the matter and velocity behind it.

    Its fields are ``"delta"``, the flux contrast in redshift space and the default; ``"matter"``,
    the linear density contrast in real space; and ``"velocity"``, along the line of sight in km/s.

    Parameters
    ----------
    redshift : float
        From 1.7 to 4.7.
    bias, beta : float, optional
        The flux's bias and its distortion by infall at that redshift; by default the published
        ones. Matter absorbs, whichever sign the bias is given with.
    nonlinearity : float
        A factor on the published q1 and q2, which set the power of small scales.
    power : callable, optional
        Your own ``power(k, mu)`` of flux contrast, in (h⁻¹ Mpc)³ against k in h/Mpc. It is taken
        to have the published bias and β, so that other values rescale it.
    at_z : float, optional
        For positions that have no sky, the ``z`` at which the redshift is ``redshift``. Without
        it the fields are the same at every ``z``. On the sky they always evolve.
    smoothing : float
        The sigma, in h⁻¹ Mpc, of a Gaussian by which the fields are smoothed. Data are still
        fitted with the sharp flux.

    Notes
    -----
    The spectrum is that of Arinyo-i-Prats et al. (2015), with ``Δ² = k³ P_lin / 2π²``:

    ``P = b² (1 + β μ²)² P_lin exp{(q1 Δ² + q2 Δ⁴) (1 − k^av μ^bv / kvav) − (k / kp)²}``

    The parameters are those that ForestFlow inferred from DESI's 1D power, and the cosmology is
    Planck 2018's. Along the line of sight the flux scales as the bias times the growth factor.
    """

    redshift: float
    bias: Any = None
    beta: Any = None
    _: KW_ONLY
    nonlinearity: float = 1.0
    power: Any = None
    at_z: float | None = None
    smoothing: float = 0.0
    _frame: SkyFrame | None = dataclasses.field(init=False, default=None)
    _window: tuple[float, float] = dataclasses.field(init=False, default=(0.0, 0.0))

    def __post_init__(self) -> None:
        redshift = number(self.redshift, "redshift")
        low, high = FOREST_REDSHIFTS
        if not low <= redshift <= high:
            raise InputError(
                f"the forest's power spectrum is known from redshift 2 to 4, and can be carried to "
                f"{low:g} or {high:g}, but not to {redshift:g}: use a separable "
                "prior, or a PowerSpectrumPrior"
            )
        bias, beta = (
            number(published(name, redshift) if given is None else given, name)
            for name, given in (("bias", self.bias), ("beta", self.beta))
        )
        is_tabulated = self.power is None or isinstance(self.power, AnisotropicTable)
        vars(self).update(
            redshift=redshift,
            bias=positive(abs(bias), "the size of the bias"),
            beta=non_negative(beta, "beta"),
            nonlinearity=non_negative(self.nonlinearity, "nonlinearity"),
            power=self.power if is_tabulated else AnisotropicTable.of(self.power),
            at_z=None if self.at_z is None else number(self.at_z, "at_z", LENGTH),
            smoothing=non_negative(self.smoothing, "smoothing", LENGTH),
        )
        if self.nonlinearity > _power.MOST_NONLINEAR:
            raise InputError(
                f"nonlinearity must be at most {_power.MOST_NONLINEAR:g}, not {self.nonlinearity:g}"
            )

    def flux_power(self, k: ArrayLike, mu: ArrayLike) -> Floats:
        """P(k, μ) at ``redshift``, in (h⁻¹ Mpc)³, for k in h/Mpc."""
        k, mu = np.abs(finite_floats(k, "k", WAVENUMBER)), np.abs(finite_floats(mu, "mu"))
        return np.asarray(self.bias**2 * self._spectrum.flux_power(k, mu))

    def line_power(self, k: ArrayLike) -> Floats:
        """The flux's 1D power at ``redshift``, in h⁻¹ Mpc, for k in h/Mpc."""
        k = np.abs(finite_floats(k, "k", WAVENUMBER))
        return np.asarray((self.bias * root_of(self._spectrum, FLUX, 0.0).line_amplitude(k)) ** 2)

    @property
    def fields(self) -> tuple[str, ...]:
        return DENSITY, FLUX, MATTER, VELOCITY, OBSERVED

    @property
    def along(self) -> Kernel:
        return FieldKernel(self, OBSERVED)

    @property
    def across(self) -> Kernel:
        return FieldKernel(self, OBSERVED, is_along=False)

    @property
    def parameters(self) -> dict[str, float]:
        """Those that can be learned, by name."""
        names = _SPREADS if self.power is None else ("bias", "beta")
        return {name: getattr(self, name) for name in names}

    @property
    def spreads(self) -> Mapping[str, float]:
        return _SPREADS

    def rescaled(self, factors: Mapping[str, float]) -> Self:
        changes = {name: value * factors.get(name, 1.0) for name, value in self.parameters.items()}
        nonlinearity = min(changes.pop("nonlinearity", self.nonlinearity), _power.MOST_NONLINEAR)
        return self._with(**changes, nonlinearity=nonlinearity)

    def attached(self, survey: Survey) -> Self:
        is_bright = survey.n_pixels and np.median(survey.values[:100_000]) > _BRIGHTEST_CONTRAST
        if survey.quantity == "optical_depth" or (survey.quantity == "flux" and is_bright):
            raise InputError(
                f"ForestPrior describes flux contrast, not {survey.quantity}: fit the result of "
                'mfinv.io.convert(survey, "delta") with Linear'
            )
        return self._with(_frame=survey.frame)

    def observed_through(self, blur: float, width: float) -> Self:
        return self._with(_window=(blur, width))

    def smoothed(self, length: float) -> Self:
        return self._with(smoothing=math.hypot(self.smoothing, length))

    def mean_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        return np.zeros(())

    def sigma_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        sigma = self._scale(where, field) * math.sqrt(self._between(field, field).variance)
        if np.ndim(sigma) and isinstance(where, Lines):
            return np.broadcast_to(sigma, where.shape)
        return np.asarray(sigma)

    def correlation(self, across: Floats, along: Floats) -> Floats:
        spectrum = self._between(OBSERVED, OBSERVED)
        return spectrum(across, along) / spectrum.variance

    def terms_across(self, first: str, second: str, distances: Floats) -> Floats:
        return self._between(first, second).terms_across(distances)

    def terms_along(self, first: str, second: str, lags: Floats) -> Floats:
        variances = [self._between(field, field).variance for field in (first, second)]
        return self._between(first, second).terms_along(lags) / math.sqrt(math.prod(variances))

    def reach(self, accuracy: Accuracy, fields: tuple[str, ...] = FIELDS) -> float:
        return max(self._between(field, OBSERVED).reach for field in fields)

    def covariance(
        self, lines: Lines, fields: tuple[str, ...] = (DENSITY,), accuracy: Accuracy = EXACT
    ) -> LinearOperator:
        return self.cross_covariance(lines, fields[0], lines, fields, accuracy)

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        if len(fields) > 1:
            raise InputError(
                "ForestPrior fits the flux alone, and gives the other fields from it: use Linear"
            )
        return NeighbourCovariance(
            self._between(field, fields[0]),
            Nodes(target.positions, target.z, self._scale(target, field)),
            Nodes(lines.positions, lines.z, self._scale(lines, fields[0])),
            allows_single_precision(accuracy, len(lines.xy)),
        )

    @serial_blas()
    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        """Draw each named field on its lines: arrays ``(n_draws, L, N)``."""
        n_draws, rng = count(n_draws, "n_draws"), generator(rng)
        n_values = n_draws * sum(math.prod(lines.shape) for lines, _ in requests)
        require_memory(8.0 * n_values, "this draw", "ask for less")
        waves = Waves([(lines, self._field(name)) for lines, name in requests])
        scales = [self._scale(lines, name) for lines, name in requests]
        draws: list[Floats] = [np.empty((n_draws, *lines.shape)) for lines, _ in requests]
        for index in range(n_draws):
            for stack, values, scale in zip(draws, waves.draw(rng), scales, strict=True):
                np.multiply(values, scale, out=stack[index])
        return draws

    def _with(self, **state: Any) -> Self:
        result = copy.copy(self)
        vars(result).update(state)
        return result

    @property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self.redshift, self.beta, self.nonlinearity, self.power)

    def _field(self, name: str) -> Field:
        if one_of(name, "field", self.fields) == OBSERVED:
            return Field(root_of(self._spectrum, FLUX, 0.0), *self._window)
        root = root_of(self._spectrum, FLUX if name == DENSITY else name, self.smoothing)
        return Field(root, self.smoothing)

    def _between(self, first: str, second: str) -> CrossSpectrum:
        return cross_spectrum(self._field(first), self._field(second))

    def _scale(self, where: Lines | Survey, field: str) -> Floats:
        """The factor on a field of the :class:`Spectrum` at each z; 0-d if nothing evolves."""
        redshift: Any = self.redshift
        if (frame := where.frame or self._frame) is not None:
            redshift = frame.redshift(where.z.clip(*frame.z(FOREST_REDSHIFTS)))
        elif self.at_z is not None:
            stretch = (where.z - self.at_z) * _power.kms_per_mpc(redshift) / SPEED_OF_LIGHT
            redshift = (1 + redshift) * np.exp(stretch.clip(-1, 1)) - 1
        known, factors = _evolution(self.redshift, field)
        bias = 1.0 if field in (MATTER, VELOCITY) else self.bias
        return np.asarray(bias * np.interp(redshift, known, factors))

    def __repr__(self) -> str:
        parts = [f"{name}={value:.3g}" for name, value in self.parameters.items()]
        parts += [f"power={self.power}"] * (self.power is not None)
        parts += [f"smoothing={self.smoothing:g}"] * bool(self.smoothing)
        return f"ForestPrior({self.redshift:.4g}, {', '.join(parts)})"


@functools.lru_cache(maxsize=16)
def _evolution(redshift: float, field: str) -> tuple[Floats, Floats]:
    """A table of redshift, and the factor that carries a field there from ``redshift``."""
    known = np.sort(np.append(np.linspace(*FOREST_REDSHIFTS, 601), redshift))
    factors = _power.growth_factor(known) / _power.growth_factor(redshift)
    if field == VELOCITY:
        factors *= _power.growth_rate(known) * _power.kms_per_mpc(known)
    elif field != MATTER:
        factors *= published("bias", known) / published("bias", redshift)
    return known, factors
