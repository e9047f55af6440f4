"""All the noise of one survey: how probable a residual is, and the C_d that stands for it."""

import copy
import functools
import math
import warnings
from typing import NamedTuple, Self

import numpy as np
from pylops import Diagonal, LinearOperator

from mfinv._support import Floats
from mfinv.errors import ConvergenceWarning, InputError
from mfinv.noise._base import Drawing, Noise, parts_of
from mfinv.noise._continuum import ContinuumNoise, polynomial_terms
from mfinv.noise._correlated import CorrelatedNoise
from mfinv.noise._student import ROBUST, StudentTNoise
from mfinv.operators import Balance, CorrelatedPart, LineTerms, NoiseCovariance, as_operator
from mfinv.parallel import ALONE, Team, elementwise
from mfinv.solvers import InverseWithTerms, Jacobi, conjugate_gradient, whiten
from mfinv.survey import Census, Survey

# A line search compares misfits to many digits, so they are found far beyond any fit's tolerance.
_SOLVE_TOL, _MOST_ITERATIONS = 1e-10, 20_000
# An error in the weights enters the misfit squared, and the next weights spoil any finer solve.
_WEIGHTS_TOL, _MOST_REWEIGHTINGS, _REWEIGHTING_REDUCTION = 1e-5, 200, 0.1
# A weight that still changes by this much after them all moves the misfit by about 1e-4.
_NOTABLE_CHANGE = 1e-2


class Misfit(NamedTuple):
    """χ² or its counterpart, and each pixel's ``own`` share of the residual if that is not all."""

    value: float
    own: Floats | None = None


class Likelihood:
    """A survey's own noise, together with any that was given.

    Attributes
    ----------
    tails : StudentTNoise or None
    continuum_sigma : ndarray or None
        The rms of each term of each continuum, if any is uncertain.
    """

    def __init__(
        self, survey: Survey, noise: Noise | None, robust: bool = False, team: Team = ALONE
    ) -> None:
        parts = parts_of(noise)
        self._sigma, self._inflation, self._team = survey.sigma, 1.0, team
        self.census = Census(survey, team)
        self.tails = _tails_of([p for p in parts if isinstance(p, StudentTNoise)], robust)
        continua = [part for part in parts if isinstance(part, ContinuumNoise)]
        rms = (
            _in_quadrature([c._rms_on(survey) for c in continua])
            if continua
            else survey.continuum_sigma
        )
        self.continuum_sigma = rms if team.any(rms is not None and rms.any()) else None
        self.terms: LineTerms | None = None
        self._log_free_range, self._balance = 0.0, None
        if self.continuum_sigma is not None:
            self.terms, self._log_free_range, level = polynomial_terms(survey, self.continuum_sigma)
            # A survey's own continua were tied to its mean flux.
            self._balance = Balance(level, team) if all(c.balanced for c in continua) else None
        others = [p for p in parts if not isinstance(p, ContinuumNoise | StudentTNoise)]
        self.is_white = self.terms is None and not others
        self.correlated: CorrelatedPart | None = None
        # A user's own draws would take different random numbers on each rank.
        self._may_draw = team.size == 1 or all(type(part) is CorrelatedNoise for part in others)
        if others:
            operators = [op for part in others for op in _operators_of(part, survey, self.census)]
            self.correlated = CorrelatedPart(operators, survey.offsets)

    def about(self, flux: Floats | None, inflation: float = 1.0) -> Self:
        """The same, with the continuum's errors times ``flux``, and σ times ``inflation``."""
        result = copy.copy(self)
        vars(result).pop("variance", None)
        result._inflation = inflation
        if self.terms is not None and flux is not None:
            result.terms = self.terms.scaled(flux)
        return result

    def balanced(self) -> Self:
        """The same, with offsets that average to zero if that was asked for."""
        result = copy.copy(self)
        if self.terms is not None and self._balance is not None:
            result.terms = copy.copy(self.terms)
            result.terms.balance = self._balance
        return result

    @functools.cached_property
    def variance(self) -> Floats:
        """Each pixel's own."""
        return np.asarray(np.square(self._sigma * self._inflation))

    def covariance(self, variance: Floats) -> NoiseCovariance:
        """C_d, with this in place of each pixel's own variance."""
        return NoiseCovariance._of(variance, self.terms, self.correlated)

    def reweighted(self, own: Floats) -> Floats:
        """The variance of the Gaussian noise that has this likelihood's gradient here."""
        return self.variance if self.tails is None else self.tails._reweighted(self.variance, own)

    def reweighted_at(self, residual: Floats) -> Floats:
        """The same for a whole residual, of which pixels may share a part."""
        own = None if self.tails is None or self.is_white else self.misfit(residual).own
        return self.reweighted(residual if own is None else own)

    def misfit(self, residual: Floats) -> Misfit:
        """Minus twice the log probability of a residual, less a constant, on this rank.

        What pixels share takes its most probable value, which for Gaussian noise is the same as
        integrating over it.
        """
        if self.is_white or self._team.any(not np.isfinite(residual).all()):
            return Misfit(self._own_misfit(residual))
        variance, pull = (self.variance, None) if self.tails is None else self._settled(residual)
        pull = self.solve(self.covariance(variance), residual, pull)
        own = variance * pull
        return Misfit(self._own_misfit(own) + float(pull @ (residual - own)), own)

    def _settled(self, residual: Floats) -> tuple[Floats, Floats | None]:
        """The variances at which heavy tails and shared noise agree, and ``C_d⁻¹ residual``."""
        variance, pull = self.variance, None
        for _ in range(_MOST_REWEIGHTINGS):
            pull = self.solve(self.covariance(variance), residual, pull, _REWEIGHTING_REDUCTION)
            earlier, variance = variance, self.reweighted(variance * pull)
            change = self._team.max(np.abs(variance / earlier - 1).max(initial=0))
            if change < _WEIGHTS_TOL:
                break
        if change > _NOTABLE_CHANGE:
            warnings.warn(
                "the weights of outliers did not settle, so the noise that pixels share may be "
                "misjudged: mask the worst pixels, or give StudentTNoise a larger nu",
                ConvergenceWarning,
                stacklevel=1,
            )
        return variance, pull

    def solve(
        self, noise: NoiseCovariance, x: Floats, start: Floats | None = None, reduction: float = 0.0
    ) -> Floats:
        """``noise⁻¹ x``, for a C_d from :meth:`covariance`."""
        if self.is_white:
            return elementwise(np.divide, x, noise.variance)
        inverse: LinearOperator = Jacobi(noise._rough_diagonal)
        if noise.terms is not None:
            inverse = InverseWithTerms(inverse, noise.terms)
        if noise.correlated is None:
            return np.asarray(inverse.matvec(x))
        return conjugate_gradient(
            noise,
            x,
            inverse,
            tol=_SOLVE_TOL,
            max_iterations=_MOST_ITERATIONS,
            reduction=reduction,
            start=start,
            comm=self._team.comm,
        ).x

    def normalisation(self, variance: Floats) -> float:
        """What turns ``misfit + ln det S`` into ``−2 ln`` of a density, if S has this variance."""
        n_pixels, free = len(variance), 2 * self._log_free_range
        if self.tails is None:
            return n_pixels * math.log(2 * math.pi) - free
        # S holds the reweighted noise, which sets the peak's width but not its height.
        reweighting = float(np.log(self.variance / variance).sum())
        return reweighting - 2 * n_pixels * self.tails._log_peak - free

    def draw(self, variance: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Gaussian draws from ``covariance(variance)``."""
        census = self.census
        draws: Floats = census.white_pixels(n_draws, rng) * np.sqrt(variance)
        if self.correlated is not None:
            parts = self.correlated.parts
            if self._may_draw and all(isinstance(part, Drawing) for part in parts):
                draws += sum(part.draw(n_draws, rng) for part in parts)
            else:
                noise = self.covariance(variance)._with(terms=None)
                draws = _by_products(noise, census.white_pixels(n_draws, rng))
        if self.terms is not None:
            for draw in draws:
                draw += self.terms.forward(census.white_lines(self.terms.dims[1], rng))
        return draws

    def spoiled(self, truth: Floats, is_flux: bool, rng: np.random.Generator) -> Floats:
        """Mock data: the truth with a draw of the noise, less any terms that are free.

        Flux keeps its mean level, to which a continuum fit would tie each sightline.
        """
        variance, drawn = self.variance, copy.copy(self)
        if self.tails is not None:
            variance = variance * self.tails.nu / rng.chisquare(self.tails.nu, len(truth))
        drawn.terms = self._some_terms(free=False)
        values: Floats = truth + drawn.about(truth if is_flux else None).draw(variance, 1, rng)[0]
        if self.terms is None or not is_flux:
            return values - self.free_part(values)
        return np.asarray(values / (1 + self.free_part(values / values.mean() - 1)))

    def free_part(self, values: Floats) -> Floats:
        """The fit to these values of the terms that are free, as a continuum fit would find it."""
        if (free := self._some_terms(free=True)) is None:
            return np.zeros_like(values)
        scatter = self.variance + (values.var() or 1)  # the forest's own counts as noise there
        return free.forward(InverseWithTerms(Jacobi(scatter), free).coefficients(values))

    def finite_variance(self) -> Floats:
        """Each pixel's variance from every kind of noise but free terms."""
        total = self.variance
        if (finite := self._some_terms(free=False)) is not None:
            total = total + np.square(finite.shapes).sum(axis=0)
        return total if self.correlated is None else total + self.correlated.exact_diagonal()

    def _some_terms(self, free: bool) -> LineTerms | None:
        if self.terms is None or self.continuum_sigma is None:
            return None
        is_chosen = free == np.isinf(self.continuum_sigma).T
        return self.terms.scaled(np.repeat(is_chosen, np.diff(self.terms.offsets), axis=1) * 1.0)

    def _own_misfit(self, own: Floats) -> float:
        squares = elementwise(lambda r, variance: r**2 / variance, own, self.variance)
        return float((squares if self.tails is None else self.tails._misfit(squares)).sum())


def _by_products(noise: NoiseCovariance, white: Floats) -> Floats:
    """Draws through the symmetric root: ``K^½ = K K^(−½)``."""
    deviation = np.sqrt(noise._rough_diagonal)
    scale = Diagonal(1 / np.where(deviation > 0, deviation, 1))
    scaled = scale @ noise @ scale
    return np.array([scaled.matvec(whiten(scaled, row)) * deviation for row in white])


def _tails_of(given: list[StudentTNoise], robust: bool) -> StudentTNoise | None:
    tails = {*given, *[ROBUST] * robust}
    if len(tails) > 1:
        raise InputError(
            "a pixel's noise has only one shape: give one StudentTNoise, or robust=True"
        )
    return tails.pop() if tails else None


def _in_quadrature(tables: list[Floats]) -> Floats:
    total = np.zeros((len(tables[0]), max(table.shape[1] for table in tables)))
    for table in tables:
        total[:, : table.shape[1]] = np.hypot(total[:, : table.shape[1]], table)
    return total


def _operators_of(part: Noise, survey: Survey, census: Census) -> list[LinearOperator]:
    """Its covariance, unless that is a user's and this rank has no pixel."""
    if type(part) is CorrelatedNoise:
        return [part._on_rank(survey, census)]
    if not survey.n_pixels:
        return []
    operator = part.covariance(survey)
    if len(getattr(operator, "shape", ())) != 2:
        raise InputError(
            f"{type(part).__name__}.covariance must return an operator, not {operator!r:.60}"
        )
    return [as_operator(operator)]
