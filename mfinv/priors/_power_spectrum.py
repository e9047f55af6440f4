"""The paper's physical prior: density and velocity from one power spectrum."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from pylops import LinearOperator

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
    storable,
)
from mfinv.cosmology import VOLUME
from mfinv.errors import InputError
from mfinv.kernels import Kernel
from mfinv.lines import Lines
from mfinv.parallel import serial_blas
from mfinv.priors._base import AUTOREGRESSIVE_LAGS, BasePrior
from mfinv.priors._engines import LEVELS, choose_engine, labelled
from mfinv.priors._protocol import DENSITY, EXACT, FIELDS, VELOCITY, Accuracy
from mfinv.priors._spectral import ByLevels, ByModes, Theory
from mfinv.priors._tabulated import K, tabulate
from mfinv.survey import Survey, attach_profile, checked_profile, describe_profile, evaluate_profile

# A share of the variance is independent from node to node. A smooth spectrum has no power at all
# in short waves, and could not otherwise pass through exact data. It stays well below the noise.
_MOST_ROUGHNESS = 1e-6
_LEAST_ROUGHNESS = 1e-10
_ROUGHNESS_OVER_NOISE = 0.003


@storable
@dataclass(frozen=True, eq=False, repr=False)
class PowerSpectrumPrior(BasePrior):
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
    _roughness: float = dataclasses.field(init=False, default=_MOST_ROUGHNESS)
    _sightlines: Lines | None = dataclasses.field(init=False, default=None)

    is_homogeneous = True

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

        Parameters
        ----------
        measured : Covariances
            What was measured in a box.
        box_size : three floats, optional
            The box's sides, in h⁻¹ Mpc.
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
        sigma = np.sqrt(self._by_modes.tied_variance(lines))
        if isinstance(where, Survey):
            return np.asarray(sigma[where.sightline])
        return np.broadcast_to(sigma[:, None], where.shape)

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
        return self._by_modes.reach(_numbers(fields), self._floor(accuracy))

    def covariance(
        self, lines: Lines, fields: tuple[str, ...] = (DENSITY,), accuracy: Accuracy = EXACT
    ) -> LinearOperator:
        self._require_finite_variance(fields)
        return self._between(lines, fields, lines, fields, accuracy)

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        return self._between(target, (field,), lines, fields, accuracy)

    @serial_blas()
    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        sets, fields = [lines for lines, _ in requests], [field for _, field in requests]
        self._require_finite_variance(fields)
        return self._by_modes.draw(
            sets, _numbers(fields), count(n_draws, "n_draws"), generator(rng)
        )

    def _between(
        self,
        target: Lines,
        target_fields: tuple[str, ...],
        source: Lines,
        source_fields: tuple[str, ...],
        accuracy: Accuracy,
    ) -> LinearOperator:
        sides = target, _numbers(target_fields), source, _numbers(source_fields)
        irregularity = ""
        if self._sightlines is not None and VELOCITY in (*target_fields, *source_fields):
            irregularity = "a velocity that is tied to the sightlines is not stationary"
        elif self.box_size is not None:
            irregularity = "a periodic box's waves are not isotropic"
        engine = choose_engine(self, target, source, accuracy, irregularity)
        if engine.name == LEVELS:
            covariance = ByLevels(self._theory, self.kms_per_mpc, accuracy).between(*sides)
        else:
            covariance = self._by_modes.between(*sides, self._floor(accuracy))
        return labelled(covariance, engine)

    @property
    def _by_modes(self) -> ByModes:
        return ByModes(self._theory, self.kms_per_mpc, self._roughness, self._sightlines)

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


def _numbers(fields: Sequence[str]) -> tuple[int, ...]:
    return tuple(map(_number, fields))
