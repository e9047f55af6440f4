"""The prior of the Lyman-α forest itself, and the published power spectrum behind it."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pylops import Block, LinearOperator

from mfinv._support import (
    LENGTH,
    Floats,
    Ints,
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
from mfinv.cosmology import (
    PLANCK_H,
    planck_growth_factor,
    planck_growth_rate,
    planck_kms_per_mpc,
    planck_linear_power,
    wavenumbers,
)
from mfinv.errors import InputError
from mfinv.kernels import Kernel
from mfinv.lines import Lines
from mfinv.operators import LineBlocks
from mfinv.parallel import in_parallel, serial_blas
from mfinv.priors._base import BasePrior, kernel_of_field
from mfinv.priors._engines import choose_engine, labelled
from mfinv.priors._protocol import (
    DENSITY,
    EXACT,
    FIELDS,
    OBSERVED,
    VELOCITY,
    Accuracy,
    allows_single_precision,
)
from mfinv.priors._spectral import (
    CrossSpectrum,
    Filter,
    NeighbourCovariance,
    Nodes,
    Root,
    Waves,
    cross_spectrum,
)
from mfinv.priors._tabulated import AnisotropicTable
from mfinv.sky import SPEED_OF_LIGHT, SkyFrame
from mfinv.survey import Survey, becker_mean_flux

# Released at this address.
growth_rate = planck_growth_rate
linear_power = planck_linear_power

# In the logarithm. The published errors are far smaller, but they are those of the true forest,
# and damped lines, metals and the choice of a mean flux all move what a survey sees.
_SPREADS = {"bias": 0.3, "beta": 0.4, "nonlinearity": 0.7}
_BRIGHTEST_CONTRAST = 0.4  # a mean above this is that of a flux, if no pixel denies it
_COHERENCE = 5.0  # h⁻¹ Mpc: pixels this far apart are roughly independent

FLUX = "delta"
TRACER = "tracer"  # minus the tracers' contrast, so that it has the flux's sign
MATTER = "matter"

# The radii of the filters, in h⁻¹ Mpc. Flows are correlated much further than the density is.
_WIDEST = 90.0
_WIDEST_FLOW = 400.0

FOREST_REDSHIFTS = 1.7, 4.7  # as far as the published values can be carried
_MOST_NONLINEAR = 5.0  # it is an exponent, and beyond this the variance runs away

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


@dataclass(frozen=True, eq=False)
class TracerField:
    """What the lines of tracers see: ``(bias + f μ²) δ``, blurred along them and then in cells.

    Attributes
    ----------
    xy : ndarray, shape (n, 2)
        The positions of those lines.
    evolution : float
        The power of 1 + redshift by which it grows, beside the matter's own growth.
    blur, width : float
        The sigma of a Gaussian and the width of a cell, in h⁻¹ Mpc.
    """

    xy: Floats
    bias: float
    evolution: float = 0.0
    blur: float = 0.0
    width: float = 0.0

    def holds(self, xy: Floats) -> Any:
        """Whether each of some lines is a tracer's."""
        wanted = xy[:, 0] + 1j * xy[:, 1]
        return self._sorted[np.searchsorted(self._sorted, wanted)] == wanted

    @functools.cached_property
    def _sorted(self) -> Any:
        return np.append(np.sort(self.xy[:, 0] + 1j * self.xy[:, 1]), np.inf)


@storable
@dataclass(frozen=True, eq=False, repr=False)
class ForestPrior(BasePrior):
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

    Examples
    --------
    >>> prior = mfinv.ForestPrior(2.4)
    >>> prior
    ForestPrior(2.4, bias=0.129, beta=1.41, nonlinearity=1)
    >>> prior.draw(mfinv.Lines([[0, 0], [3, 0]], np.arange(50.0)), rng=0).shape
    (2, 50)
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
    _tracers: TracerField | None = dataclasses.field(init=False, default=None)

    def __post_init__(self) -> None:
        redshift = number(self.redshift, "redshift")
        low, high = FOREST_REDSHIFTS
        if not low <= redshift <= high:
            raise InputError(
                f"the forest's power spectrum is known from redshift 2 to 4, and can be carried to "
                f"{low:g} or {high:g}, but not to {redshift:g}: use a separable "
                "prior, or a PowerSpectrumPrior"
            )
        bias = number(published("bias", redshift) if self.bias is None else self.bias, "bias")
        beta = number(published("beta", redshift) if self.beta is None else self.beta, "beta")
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
        if self.nonlinearity > _MOST_NONLINEAR:
            raise InputError(
                f"nonlinearity must be at most {_MOST_NONLINEAR:g}, not {self.nonlinearity:g}"
            )

    def flux_power(self, k: ArrayLike, mu: ArrayLike) -> Floats:
        """P(k, μ) at ``redshift``, in (h⁻¹ Mpc)³, for k in h/Mpc.

        Parameters
        ----------
        k : array_like
            The wavenumber.
        mu : array_like
            The cosine of its angle with the line of sight.
        """
        k, mu = wavenumbers(k), np.abs(finite_floats(mu, "mu"))
        return np.asarray(self.bias**2 * self._shape.flux_power(k, mu))

    def line_power(self, k: ArrayLike) -> Floats:
        """The flux's 1D power at ``redshift``, in h⁻¹ Mpc, for k in h/Mpc.

        Parameters
        ----------
        k : array_like
            The wavenumber along the line of sight.
        """
        k = wavenumbers(k)
        return np.asarray((self.bias * _root_of(self._shape, FLUX, 0.0).line_amplitude(k)) ** 2)

    @property
    def fields(self) -> tuple[str, ...]:
        return DENSITY, FLUX, MATTER, VELOCITY, OBSERVED

    @property
    def along(self) -> Kernel:
        return kernel_of_field(self, OBSERVED)

    @property
    def across(self) -> Kernel:
        return kernel_of_field(self, OBSERVED, is_along=False)

    @property
    def parameters(self) -> dict[str, float]:
        """Those that can be learned, by name."""
        names = _SPREADS if self.power is None else ("bias", "beta")
        return {name: getattr(self, name) for name in names}

    @property
    def spreads(self) -> Mapping[str, float]:
        return _SPREADS

    @property
    def published(self) -> Mapping[str, float]:
        values = {name: float(published(name, self.redshift)) for name in ("bias", "beta")}
        return values if self.power is None else {}

    def rescaled(self, factors: Mapping[str, float]) -> Self:
        changes = {name: value * factors.get(name, 1.0) for name, value in self.parameters.items()}
        nonlinearity = min(changes.pop("nonlinearity", self.nonlinearity), _MOST_NONLINEAR)
        return self._with(**changes, nonlinearity=nonlinearity)

    def attached(self, survey: Survey) -> Self:
        if survey.quantity == "optical_depth":
            raise InputError(
                "ForestPrior describes flux contrast, not optical_depth: turn it into flux, and "
                'fit the result of mfinv.io.convert(survey, "delta") with Linear'
            )
        if survey.quantity == "flux" and _looks_like_flux(survey, self.redshift):
            raise InputError(
                "ForestPrior describes flux contrast, not flux: fit the result of "
                'mfinv.io.convert(survey, "delta") with Linear, or give the survey '
                'quantity="delta" if its values are contrasts already'
            )
        return self._with(_frame=survey.frame, _tracers=None)

    def observed_through(self, blur: float, width: float) -> Self:
        return self._with(_window=(blur, width))

    def with_tracers(self, field: TracerField) -> Self:
        """The same prior, whose fitted field is that of some tracers on their lines.

        Parameters
        ----------
        field : object
            What :class:`Problem` makes of its ``tracers``.
        """
        return self._with(_tracers=field)

    def fields_on(self, xy: Floats, field: str) -> list[tuple[str, Ints]]:
        if self._tracers is None or field != OBSERVED or not len(xy):
            return super().fields_on(xy, field)
        is_tracer = self._tracers.holds(xy)
        groups = {OBSERVED: np.flatnonzero(~is_tracer), TRACER: np.flatnonzero(is_tracer)}
        return [(name, lines) for name, lines in groups.items() if len(lines)]

    def smoothed(self, length: float) -> Self:
        return self._with(smoothing=math.hypot(self.smoothing, length))

    def mean_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        return np.zeros(())

    def sigma_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        sigma = self._sigma(where, field)
        if self._tracers is not None and field == OBSERVED:
            is_tracer = self._tracers.holds(where.xy)
            is_tracer = (
                is_tracer[:, None] if isinstance(where, Lines) else is_tracer[where.sightline]
            )
            sigma = np.where(is_tracer, self._sigma(where, TRACER), sigma)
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
        seen = (OBSERVED,) if self._tracers is None else (OBSERVED, TRACER)
        return max(self._between(field, other).reach for field in fields for other in seen)

    def covariance(
        self, lines: Lines, fields: tuple[str, ...] = (DENSITY,), accuracy: Accuracy = EXACT
    ) -> LinearOperator:
        return self._covariance(lines, fields, lines, fields, accuracy)

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        return self._covariance(target, (field,), lines, fields, accuracy)

    @serial_blas()
    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        n_draws, rng = count(n_draws, "n_draws"), generator(rng)
        if any(self.fields_on(lines.xy, name)[-1][0] != name for lines, name in requests):
            return self._draw_by_field(requests, n_draws, rng)
        n_values = n_draws * sum(math.prod(lines.shape) for lines, _ in requests)
        require_memory(8.0 * n_values, "this draw", "ask for less")
        waves = Waves([(lines, self._filter(name)) for lines, name in requests])
        scales = [self._scale(lines, name) for lines, name in requests]
        draws: list[Floats] = [np.empty((n_draws, *lines.shape)) for lines, _ in requests]
        seed = int(rng.integers(1 << 62))

        def fill(index: int, _: int) -> None:
            waves.draw(np.random.default_rng([seed, index]), [stack[index] for stack in draws])
            for stack, scale in zip(draws, scales, strict=True):
                stack[index] *= scale

        in_parallel(fill, n_draws, np.inf)
        return draws

    def _draw_by_field(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed
    ) -> list[Floats]:
        """Draws for requests in which a field differs from line to line."""
        groups = [self.fields_on(lines.xy, field) for lines, field in requests]
        plain = [
            (lines.select(rows), name)
            for (lines, _), group in zip(requests, groups, strict=True)
            for name, rows in group
        ]
        parts = self.draw_jointly(plain, n_draws, rng)
        draws: list[Floats] = [np.empty((n_draws, *lines.shape)) for lines, _ in requests]
        for draw, group in zip(draws, groups, strict=True):
            for _, rows in group:
                draw[:, rows] = parts.pop(0)
        return draws

    def _covariance(
        self,
        target: Lines,
        target_fields: tuple[str, ...],
        source: Lines,
        source_fields: tuple[str, ...],
        accuracy: Accuracy,
    ) -> LinearOperator:
        if VELOCITY in source_fields[1:]:
            raise InputError(
                "ForestPrior fits the flux alone, and gives the other fields from it: use Linear"
            )

        def between(first: str, rows: Ints, second: str, columns: Ints) -> LinearOperator:
            return NeighbourCovariance(
                self._between(first, second),
                Nodes(target.positions[rows], target.z, self._scale(target, first)),
                Nodes(source.positions[columns], source.z, self._scale(source, second)),
                allows_single_precision(accuracy, len(source.xy)),
            )

        def block(first: str, second: str) -> LinearOperator:
            outputs, inputs = self.fields_on(target.xy, first), self.fields_on(source.xy, second)
            parts = [[between(*output, *input) for input in inputs] for output in outputs]
            if len(outputs) == len(inputs) == 1:
                return parts[0][0]
            return LineBlocks(parts, [rows for _, rows in outputs], [rows for _, rows in inputs])

        blocks = [[block(first, second) for second in source_fields] for first in target_fields]
        is_one_block = len(target_fields) == len(source_fields) == 1
        covariance = blocks[0][0] if is_one_block else Block(blocks)
        return labelled(covariance, choose_engine(self, target, source, accuracy))

    def _with(self, **state: Any) -> Self:
        result = copy.copy(self)
        vars(result).update(state)
        return result

    @property
    def _shape(self) -> "_Shape":
        return _Shape(self.redshift, self.beta, self.nonlinearity, self.power)

    def _filter(self, name: str) -> Filter:
        if name == TRACER and self._tracers is not None:
            root = _tracer_root(self.redshift, self._tracers.bias)
            return Filter(root, self._tracers.blur, self._tracers.width)
        if one_of(name, "field", self.fields) == OBSERVED:
            return Filter(_root_of(self._shape, FLUX, 0.0), *self._window)
        root = _root_of(self._shape, FLUX if name == DENSITY else name, self.smoothing)
        return Filter(root, self.smoothing)

    def _between(self, first: str, second: str) -> CrossSpectrum:
        return cross_spectrum(self._filter(first), self._filter(second))

    def _sigma(self, where: Lines | Survey, field: str) -> Floats:
        return self._scale(where, field) * math.sqrt(self._between(field, field).variance)

    def _scale(self, where: Lines | Survey, field: str) -> Floats:
        """The factor on a filter's field at each z; 0-d if nothing evolves."""
        redshift: Any = self.redshift
        frame = where.frame or self._frame
        if frame is not None:
            redshift = frame.redshift(where.z.clip(*frame.z(FOREST_REDSHIFTS)))
        elif self.at_z is not None:
            stretch = (where.z - self.at_z) * planck_kms_per_mpc(redshift) / SPEED_OF_LIGHT
            redshift = (1 + redshift) * np.exp(stretch.clip(-1, 1)) - 1
        known, factors = _evolution(self.redshift, MATTER if field == TRACER else field)
        bias = 1.0 if field in (MATTER, VELOCITY) else self.bias
        if field == TRACER and self._tracers is not None:  # whose root holds its bias
            bias = ((1 + redshift) / (1 + self.redshift)) ** self._tracers.evolution
        return np.asarray(bias * np.interp(redshift, known, factors))

    def __repr__(self) -> str:
        parts = [f"{name}={value:.3g}" for name, value in self.parameters.items()]
        parts += [f"power={self.power}"] * (self.power is not None)
        parts += [f"smoothing={self.smoothing:g}"] * bool(self.smoothing)
        return f"ForestPrior({self.redshift:.4g}, {', '.join(parts)})"


def _looks_like_flux(survey: Survey, redshift: float) -> bool:
    """Whether a survey holds flux, and not contrasts under flux's label, which is the default.

    A contrast averages zero, and a flux the mean flux at its redshift. The median would not tell
    them apart at high redshifts, where most pixels are nearly black.
    """
    if not survey.n_pixels:
        return False
    some = slice(None, None, 1 + survey.n_pixels // 100_000)
    values, sigma = survey.values[some], survey.sigma[some]
    weights = 1 / np.maximum(sigma, max(float(np.median(sigma)), 0.1)) ** 2
    clipped = values.clip(-3 - 3 * sigma, 3 + 3 * sigma)  # against spikes
    mean = np.average(clipped, weights=weights)
    if survey.frame is not None:
        redshift = float(survey.frame.redshift(np.median(survey.z[some])))
    gaps = np.abs(np.diff(survey.z[:100_000]))
    pixel = np.median(gaps) if len(gaps) else _COHERENCE
    n_independent = max(survey.n_pixels * min(pixel / _COHERENCE, 1), 1)
    error = math.sqrt(np.average((clipped - mean) ** 2, weights=weights) / n_independent)
    halfway = float(becker_mean_flux(redshift)) / 2
    # By chance, a short stretch of contrast can be as bright as flux. But no flux is far below 0.
    if np.mean(values < -0.2 - 2 * sigma) > 0.03:
        return bool(mean > max(halfway, 4 * error))
    if np.median(sigma) < 0.1:  # the troughs of a contrast would have shown
        return bool(mean > min(halfway, _BRIGHTEST_CONTRAST))
    return bool(mean > min(max(halfway, 2 * error), _BRIGHTEST_CONTRAST))


@functools.lru_cache(maxsize=16)
def _evolution(redshift: float, field: str) -> tuple[Floats, Floats]:
    """A table of redshift, and the factor that carries a field there from ``redshift``."""
    known = np.sort(np.append(np.linspace(*FOREST_REDSHIFTS, 601), redshift))
    factors = planck_growth_factor(known) / planck_growth_factor(redshift)
    if field == VELOCITY:
        factors *= planck_growth_rate(known) * planck_kms_per_mpc(known)
    elif field != MATTER:
        factors *= published("bias", known) / published("bias", redshift)
    return known, factors


@dataclass(frozen=True)
class _Shape:
    """All that sets the shapes of the spectra. Equal ones share their tables."""

    redshift: float
    beta: float
    nonlinearity: float
    own: AnisotropicTable | None

    def flux_power(self, k: Floats, mu: Floats) -> Floats:
        """P(k, μ) over the square of the bias."""
        redshift = self.redshift
        if self.own is None:
            growth = _nonlinear_growth(k, mu, redshift)
            isotropic = _matter_power(k, redshift) * np.exp(self.nonlinearity * growth)
        else:
            kaiser = published("bias", redshift) * (1 + published("beta", redshift) * mu**2)
            isotropic = self.own(k, mu) / kaiser**2
        return np.asarray(isotropic * (1 + self.beta * mu**2) ** 2)


@functools.lru_cache(maxsize=8)
def _root_of(shape: _Shape, field: str, smoothing: float) -> Root:
    """The filter of a field that is smoothed across the line of sight by a Gaussian.

    The velocity's is that of the displacement ``i (k_z / k²) δ``. Matter absorbs, so the flux's
    has the other sign.
    """

    def amplitude(across: Floats, along: Floats) -> Floats:
        k = np.hypot(across, along)
        if field == FLUX:
            sharp = -np.sqrt(shape.flux_power(k, along / k))
        else:
            sharp = np.sqrt(_matter_power(k, shape.redshift))
            sharp *= along / k**2 if field == VELOCITY else 1
        return np.asarray(sharp * np.exp(-np.square(across * smoothing) / 2))

    widest = _WIDEST_FLOW if field == VELOCITY else _WIDEST
    return Root(amplitude, widest + 4 * smoothing, is_odd=field == VELOCITY)


@functools.lru_cache(maxsize=4)
def _tracer_root(redshift: float, bias: float) -> Root:
    """The filter of minus the contrast of tracers in redshift space, by Kaiser's formula."""
    rate = float(planck_growth_rate(redshift))

    def amplitude(across: Floats, along: Floats) -> Floats:
        k = np.hypot(across, along)
        return np.asarray(-(bias + rate * (along / k) ** 2) * np.sqrt(_matter_power(k, redshift)))

    return Root(amplitude, _WIDEST, is_odd=False)


def published(name: str, redshift: ArrayLike) -> Floats:
    """A parameter of the model. Past the table the bias is a power law, and the rest constant."""
    known, values = np.log1p(_PUBLISHED[:, 0]), np.log(_PUBLISHED[:, _NAMES.index(name)])
    wanted = np.log1p(redshift)
    logarithm = np.interp(wanted, known, values)
    if name == "bias":
        slopes = np.diff(values) / np.diff(known)
        beyond = wanted - wanted.clip(known[0], known[-1])
        logarithm += beyond * np.where(beyond < 0, slopes[0], slopes[-1])
    return np.asarray(np.exp(logarithm))


def _matter_power(k: Floats, redshift: float) -> Floats:
    """The linear spectrum, less the waves that the gas's pressure smooths away."""
    return planck_linear_power(k, redshift) * np.exp(
        -np.square(k * PLANCK_H / published("kp", redshift))
    )


def _nonlinear_growth(k: Floats, mu: Floats, redshift: float) -> Floats:
    """The logarithm of the factor by which growth and random motions change the flux's power."""
    q1, q2, kvav, av, bv = (published(name, redshift) for name in _NAMES[3:8])
    variance = k**3 * planck_linear_power(k, redshift) / (2 * math.pi**2)
    return np.asarray(variance * (q1 + q2 * variance) * (1 - (k * PLANCK_H) ** av * mu**bv / kvav))
