"""The paper's physical prior: density and velocity from one power spectrum."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from pylops import LinearOperator
from scipy.fft import next_fast_len

from mfinv._support import (
    HUBBLE,
    LENGTH,
    Floats,
    Seed,
    count,
    finite_floats,
    frozen,
    generator,
    number,
    one_of,
    positive,
    require_memory,
    storable,
)
from mfinv.errors import InputError
from mfinv.kernels import Kernel
from mfinv.lines import Lines
from mfinv.operators import (
    FEWEST_NODES,
    Modes,
    Side,
    Sites,
    SpectralCovariance,
    Transform,
    is_regular,
)
from mfinv.parallel import serial_blas
from mfinv.priors._coupling import FreeCoupling, Tables, TiedCoupling
from mfinv.priors._defaults import AUTOREGRESSIVE_LAGS, PriorDefaults
from mfinv.priors._protocol import DENSITY, EXACT, FIELDS, VELOCITY, Accuracy
from mfinv.priors._tabulated import VOLUME, K, tabulate
from mfinv.priors._theory import Theory
from mfinv.priors._waves import draw_modes
from mfinv.survey import Survey, attach_profile, checked_profile, describe_profile, evaluate_profile

# A share of the variance is independent from node to node. A smooth spectrum has no power at all
# in short waves, and could not otherwise pass through exact data. It stays well below the noise.
_MOST_ROUGHNESS, _LEAST_ROUGHNESS, _ROUGHNESS_OVER_NOISE = 1e-6, 1e-10, 0.003
_LINES_AT_ONCE = 256


@storable
@dataclass(frozen=True, eq=False, repr=False)
class PowerSpectrumPrior(PriorDefaults):
    """Log density with a given 3D spectrum, and the velocity that linear theory gives it.

    Parameters
    ----------
    power : callable, or a table ``(k, P)``
        The spectrum of log density in (h⁻¹ Mpc)³ against k in h/Mpc, window included, so that the
        variance is ``∫ P d³k / (2π)³``. A table is zero beyond its ends.
    growth_rate : float, or a function or table of k
        The f of linear theory. For a biased field, divide it by the bias: for flux it is negative.
    mean : float, array_like or callable
        The mean of log density, as for :class:`SeparablePrior`. That of the velocity is zero.
    kaiser : float
        For a map in redshift space, the β by which infall boosts the spectrum to
        ``P (1 + β μ²)²``: f for matter, and about 1.5 for the forest's flux.
    residual_power : callable or table, optional
        The power of flows that the density does not explain, as ``measure_covariances`` gives it.
    box_size : three floats, optional
        For data from a periodic simulation, its sides in h⁻¹ Mpc. A narrow box's waves along its
        length do not vary across it, and move its gas much faster than a real universe's would.
    kms_per_mpc : float
        Turns displacements into velocities. An inversion uses its survey's instead.

    Notes
    -----
    ``v(k) = i f kms_per_mpc (k_z / k²) δ(k)`` for ``δ(x) = ∫ δ(k) e^(ikx) d³k / (2π)³``, so gas
    falls towards an overdensity. Functions are tabulated at once, so that a fit can be saved.
    """

    power: Any
    growth_rate: Any = 1.0
    mean: Any = 0.0
    _: KW_ONLY
    kaiser: float = 0.0
    residual_power: Any = None
    box_size: Any = None
    kms_per_mpc: float = 100.0
    _theory: Theory = dataclasses.field(init=False)
    _tables: dict[int, Tables] = dataclasses.field(init=False, default_factory=dict)
    _roughness: float = dataclasses.field(init=False, default=_MOST_ROUGHNESS)
    _sightlines: Lines | None = dataclasses.field(init=False, default=None)

    def __post_init__(self) -> None:
        growth, residual = self.growth_rate, self.residual_power
        varies = callable(growth) or isinstance(growth, tuple | list) or np.ndim(growth) > 0
        self._set(
            power=tabulate(self.power, "the power spectrum", VOLUME),
            growth_rate=(tabulate if varies else number)(growth, "growth_rate"),
            mean=checked_profile(self.mean, "the prior's mean"),
            kaiser=number(self.kaiser, "kaiser"),
            residual_power=None
            if residual is None
            else tabulate(residual, "residual_power", VOLUME),
            kms_per_mpc=positive(self.kms_per_mpc, "kms_per_mpc", HUBBLE),
        )
        if self.kaiser <= -1:
            raise InputError(f"kaiser must be above -1, not {self.kaiser:g}")
        if self.box_size is not None:
            sides = finite_floats(self.box_size, "box_size", LENGTH)
            if sides.shape != (3,) or sides.min() <= 0:
                raise InputError(f"box_size must be three positive lengths, not {sides.tolist()}")
            self._set(box_size=frozen(sides))
        spectra = self.power, self.growth_rate, self.residual_power
        self._set(_theory=Theory(*spectra, self.kaiser, self.box_size))

    @classmethod
    def from_covariances(cls, measured: Any, box_size: Any = None) -> Self:
        """The prior of the paper's §5.1.2, from :func:`mfinv.simulate.measure_covariances`.

        The velocity follows the density as closely as it does in the box, scale by scale. Give
        ``box_size`` if the data to be inverted come from such a box too.
        """
        if not all(hasattr(measured, name) for name in ("power", "response", "residual_power")):
            raise InputError(
                f"expected the result of measure_covariances(box), not {type(measured).__name__}"
            )
        response = np.interp(np.log(K), np.log(measured.power.k), measured.response.clip(0))
        return cls(
            measured.power,
            (K, response),
            measured.mean,
            residual_power=measured.residual_power,
            box_size=box_size,
        )

    @property
    def fields(self) -> tuple[str, ...]:
        return FIELDS

    @property
    def along(self) -> Kernel:
        return self._theory.along

    @property
    def across(self) -> Kernel:
        return self._theory.across

    @property
    def is_homogeneous(self) -> bool:
        return True

    def attached(self, survey: Survey) -> Self:
        mean = attach_profile(self.mean, survey, "the prior's mean")
        noise = survey.sigma.min(initial=np.inf) ** 2 / self._theory.variances[0]
        roughness = max(_ROUGHNESS_OVER_NOISE * noise, _LEAST_ROUGHNESS) if noise else np.inf
        return copy.copy(self)._set(
            mean=mean,
            kms_per_mpc=survey.kms_per_mpc,
            _roughness=min(roughness, _MOST_ROUGHNESS),
            _sightlines=None,
        )

    def tied_to(self, sightlines: Lines) -> Self:
        """The strong prior: the velocity is the most likely one, given these lines' density."""
        return copy.copy(self)._set(_sightlines=sightlines)

    def mean_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        return evaluate_profile(0.0 if _number(field) else self.mean, where, "the prior's mean")

    def sigma_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        self._require_finite_variance([field])
        variance = self._theory.variances[_number(field)]
        if field == DENSITY:
            return np.asarray(np.sqrt(variance * (1 + self._roughness)))
        if self._sightlines is None:
            return np.asarray(np.sqrt(variance) * self.kms_per_mpc)
        lines = where if isinstance(where, Lines) else Lines(where.xy, [0.0], where.frame)
        sigma = np.sqrt(self._explained_variance(self._sightlines, lines))
        if isinstance(where, Survey):
            return np.asarray(sigma[where.sightline])
        return np.broadcast_to(sigma[:, None], where.shape)

    def _explained_variance(self, sightlines: Lines, target: Lines) -> Floats:
        """The variance on each target line of the most likely velocity, in (km/s)².

        The density is taken as known all along the ``sightlines``, which never end.
        """
        tables = self._tables_for(FIELDS)
        tied, velocity = TiedCoupling(tables, sightlines.positions), Sites(target.positions, (1,))
        shares = [
            (tied.weights(knot, velocity) * tables.matrix(knot, velocity, tied.sightlines)).sum(0)
            for knot in range(len(tables.knots))
        ]
        return np.asarray(tables.variances(1) @ shares * self.kms_per_mpc**2)

    def correlation(self, across: Floats, along: Floats) -> Floats:
        smooth = self._theory.correlation(across, along) / (1 + self._roughness)
        return np.where((across == 0) & (along == 0), 1.0, smooth)

    def lagged(self, step: float, fields: tuple[str, ...]) -> Floats:
        line = Lines([0.0, 0.0], step * np.arange(AUTOREGRESSIVE_LAGS))
        covariance = copy.copy(self)._set(_sightlines=None).covariance(line, fields)
        impulses = np.eye(covariance.shape[1])[::AUTOREGRESSIVE_LAGS]
        lagged = np.array([covariance.matvec(x).reshape(len(fields), -1) for x in impulses]).T
        lagged[0] += np.diag(np.diag(lagged[0]) == 0)  # with no growth there is no velocity
        deviations = np.sqrt(np.diag(lagged[0]))
        return np.asarray(lagged / np.outer(deviations, deviations))

    def reach(self, accuracy: Accuracy, fields: tuple[str, ...] = FIELDS) -> float:
        if self._sightlines is not None:
            return math.inf
        return float(self._tables_for(fields).reaches(self._floor(accuracy)).max())

    def covariance(
        self, lines: Lines, fields: tuple[str, ...] = (DENSITY,), accuracy: Accuracy = EXACT
    ) -> LinearOperator:
        self._require_finite_variance(fields)
        modes = self._modes(lines.z, lines.z)
        side = self._side(lines, fields, modes)
        return self._operator(modes, side, side, fields, accuracy)

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        modes = self._modes(target.z, lines.z)
        sides = self._side(target, (field,), modes), self._side(lines, fields, modes)
        return self._operator(modes, *sides, (field, *fields), accuracy)

    @serial_blas()
    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        """Draw each named field on its lines, less its mean: arrays ``(n_draws, L, N)``."""
        n_draws, fields = count(n_draws, "n_draws"), [field for _, field in requests]
        self._require_finite_variance(fields)
        tables, tied = self._tables_for(fields), self._tied(fields)
        sets = [lines for lines, _ in requests]
        every, columns = _union([self._sightlines, *sets] if tied and self._sightlines else sets)
        z = np.concatenate([lines.z for lines in sets])
        modes = self._modes_of(z.min(), self._theory.step / 2, np.ptp(z), np.ptp(z))
        n_values = n_draws * sum(math.prod(lines.shape) for lines in sets)
        n_values += 2 * tables.n_fields * len(modes.k) * len(every.xy)
        require_memory(8.0 * n_values, "this draw", "ask for less")
        transforms = [self._side(lines, (field,), modes).transform for lines, field in requests]
        draws: list[Floats] = [np.empty((n_draws, *lines.shape)) for lines in sets]
        done = 0
        for parts in draw_modes(tables, modes, every, tied, n_draws, generator(rng)):
            batch = slice(done, done := done + parts.shape[3])
            for out, field, transform, lines in zip(
                draws, fields, transforms, columns[-len(sets) :], strict=True
            ):
                for start in range(0, len(lines), _LINES_AT_ONCE):
                    some = slice(start, start + _LINES_AT_ONCE)
                    out[batch, some] = transform.synthesise(
                        parts[:, :, _number(field)][..., lines[some]]
                    )
        return draws

    def _set(self, **values: Any) -> Self:
        vars(self).update(values)
        return self

    def _floor(self, accuracy: Accuracy) -> float:
        """The correlation that is too small to matter, beside the noise and the roughness."""
        magnification = 1 + min(accuracy.signal_to_noise, 1 / self._roughness) / 10
        return min(accuracy.tol / 10, 1e-5) / magnification

    def _require_finite_variance(self, fields: Sequence[str]) -> None:
        if VELOCITY in fields and math.isinf(self._theory.variances[1]):
            raise InputError(
                "the velocity has infinite variance: the power spectrum must rise more slowly "
                "than k⁻¹ towards k = 0, so cut it off at the largest scale that matters"
            )

    def _tables_for(self, fields: Sequence[str]) -> Tables:
        n_fields = 1 + max(map(_number, fields))
        if n_fields not in self._tables:
            self._tables[n_fields] = Tables(self._theory, n_fields)
        return self._tables[n_fields]

    def _tied(self, fields: Sequence[str]) -> TiedCoupling | None:
        if self._sightlines is None or VELOCITY not in fields:
            return None
        return TiedCoupling(self._tables_for(fields), self._sightlines.positions)

    def _modes(self, target: Floats, source: Floats) -> Modes:
        """Modes that follow from the source alone, so that a map agrees exactly with its fit."""
        span, step = float(np.ptp(source)), self._theory.step
        if len(source) > 1 and is_regular(source) and source[1] - source[0] > step / 256:
            spacing = span / (len(source) - 1)
            step = spacing / math.ceil(spacing / step)
        furthest = max(target.max() - source.min(), source.max() - target.min())
        return self._modes_of(source.min(), step, span, furthest)

    def _modes_of(self, origin: float, step: float, span: float, furthest: float) -> Modes:
        length = max(2 * span, span + 1.5 * self._theory.padding, FEWEST_NODES * step)
        while furthest > min(0.65 * length, length - self._theory.padding):
            length *= 2
        require_memory(
            4096.0 * length / step,
            f"a spectrum with structure at {step:.2g} Mpc/h, along {furthest:.3g} Mpc/h,",
            "check that k is in h/Mpc and z in Mpc/h, or widen the spectrum's window",
        )
        size = next_fast_len(math.ceil(length / step), real=True)
        return Modes(float(origin), step, size, self._theory.highest)

    def _side(self, lines: Lines, fields: Sequence[str], modes: Modes) -> Side:
        numbers = tuple(map(_number, fields))
        amplitudes = np.sqrt(self._theory.line_power(modes.k)) * [1, 1j * self.kms_per_mpc]
        transform = Transform(modes, lines.z, amplitudes[:, numbers])
        return Side(Sites(lines.positions, numbers), transform)

    def _operator(
        self, modes: Modes, target: Side, source: Side, fields: Sequence[str], accuracy: Accuracy
    ) -> LinearOperator:
        coupling = self._tied(fields) or FreeCoupling(
            self._tables_for(fields), self._floor(accuracy)
        )
        white = self._roughness * self._theory.variances[0] + self._theory.variance_beyond(
            modes.k[-1]
        )
        return SpectralCovariance(coupling, modes, target, source, white)

    def __repr__(self) -> str:
        sigma, displacement = np.sqrt(self._theory.variances)
        mean = f"{self.mean:.3g}" if isinstance(self.mean, float) else describe_profile(self.mean)
        extras = f", kaiser={self.kaiser:g}" * bool(self.kaiser)
        return (
            f"PowerSpectrumPrior(log density {mean} ± {sigma:.3g}, "
            f"correlated over {self.along.length:.3g} Mpc/h; "
            f"velocity {displacement * self.kms_per_mpc:.3g} km/s rms{extras})"
        )


def _number(field: str) -> int:
    return FIELDS.index(one_of(field, "field", FIELDS))


def _union(sets: Sequence[Lines]) -> tuple[Lines, list[Any]]:
    """The first set's lines, then the others' new ones; and where each set is among them."""
    xy = np.concatenate([lines.xy for lines in sets])
    _, first, inverse = np.unique(xy[:, 0] + 1j * xy[:, 1], True, True)
    is_kept = np.arange(len(xy)) < len(sets[0].xy)
    is_kept[first] = True
    columns = (np.cumsum(is_kept) - 1)[first[inverse]]
    ends = np.cumsum([len(lines.xy) for lines in sets])[:-1]
    return Lines(xy[is_kept], [0.0], sets[0].frame), np.split(columns, ends)
