"""All the noise of one survey: how probable a residual is, and the C_d that stands for it."""

import copy
import functools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
from pylops import Diagonal, LinearOperator

from mfinv._support import Bools, Floats, finite_floats
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning, option
from mfinv.noise._base import Drawing, Noise, parts_of
from mfinv.noise._kinds import polynomial_terms
from mfinv.noise._tails import ROBUST, Tails
from mfinv.operators import Balance, CorrelatedPart, LineTerms, NoiseCovariance
from mfinv.parallel import ALONE, Team, elementwise
from mfinv.solvers import InverseWithTerms, Jacobi, conjugate_gradient, whiten
from mfinv.survey import Census, Survey

Value = TypeVar("Value")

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
    """A survey's own noise, together with any that was given: ``C_d = diag(σ²) + U Uᵀ + N``.

    Attributes
    ----------
    tails : Tails or None
        The shape of each pixel's own noise, if that is not Gaussian.
    continuum_sigma : ndarray or None
        The rms of each term of each continuum, if any is uncertain.
    terms : LineTerms or None
        U: first the ``n_polynomials`` of the continuum, and then any of a user's.
    correlated : CorrelatedPart or None
        N.
    follows_flux : bool
        Whether C_d changes with the prediction, as a relative error of the continuum does.
    flux : ndarray or None
        What the polynomials have been multiplied by, if anything.
    """

    def __init__(
        self, survey: Survey, noise: Noise | None, robust: bool = False, team: Team = ALONE
    ) -> None:
        parts = parts_of(noise)
        self._sigma = survey.sigma
        self._inflation = 1.0
        self._team = team
        self.census = Census(survey, team)
        tails = [part._tails() for part in parts]
        continua = [part._continuum_sigma(survey) for part in parts]
        shapes = [_shapes_of(part, survey) for part in parts]
        operators = [part._operator(survey, self.census) for part in parts]
        for part, *abilities in zip(parts, tails, continua, shapes, operators, strict=True):
            if survey.n_pixels and not _present(abilities):
                raise InputError(
                    f"{type(part).__name__} has no covariance(survey), line_terms(survey) or "
                    "pixel_distribution() that returns anything"
                )

        self.tails = _only_tails(_present(tails), robust)
        self.continuum_sigma = _continuum_sigma(survey, _present(continua), team)
        self.follows_flux = self.continuum_sigma is not None and survey.quantity == "flux"
        self.flux: Floats | None = None
        # With no other continuum noise it is the survey's own, which was tied to the mean flux.
        is_balanced = all(part._is_balanced() for part in parts)
        self._set_terms(survey, _present(shapes), is_balanced)

        self.correlated: CorrelatedPart | None = None
        if team.any(_present(operators)):
            self.correlated = CorrelatedPart(_present(operators), survey.offsets)
        self.is_white = self.terms is None and self.correlated is None
        differs_on_ranks = any(
            operator is not None and not part._draws_alike_on_ranks
            for part, operator in zip(parts, operators, strict=True)
        )
        self._may_draw = team.size == 1 or not team.any(differs_on_ranks)

    def _set_terms(self, survey: Survey, others: list[Floats], is_balanced: bool) -> None:
        self.terms: LineTerms | None = None
        self.n_polynomials = 0
        self._log_free_range = 0.0
        self._balance: Balance | None = None
        n_others = int(self._team.max(sum(map(len, others))))
        if self.continuum_sigma is not None:
            self.terms, self._log_free_range, level = polynomial_terms(survey, self.continuum_sigma)
            self.n_polynomials = len(self.terms.shapes)
            if is_balanced:
                self._balance = Balance(np.pad(level, [(0, 0), (0, n_others)]), self._team)
        if n_others:
            polynomials = [] if self.terms is None else [self.terms.shapes]
            others = others or [np.zeros((n_others, survey.n_pixels))]  # a rank with no pixel
            self.terms = LineTerms(survey.offsets, np.concatenate(polynomials + others))

    def at(self, prediction: Floats, inflation: float = 1.0) -> Self:
        """The likelihood where the model predicts this, with σ times ``inflation``."""
        result = self._times(prediction if self.follows_flux else None)
        result._inflation = inflation
        return result

    def held_at(self, flux: Floats | None) -> Self:
        """The same with one C_d for every prediction: that of this flux, or of a contrast."""
        result = self._times(flux)
        result.follows_flux = False
        return result

    def balanced(self) -> Self:
        """The same, with offsets that average to zero if that was asked for."""
        result = copy.copy(self)
        if self.terms is not None and self._balance is not None:
            result.terms = copy.copy(self.terms)
            result.terms.balance = self._balance
        return result

    @property
    def relative_terms(self) -> LineTerms | None:
        """The terms, with zeros for those that are not in proportion to the flux."""
        if self.terms is None or self._is_polynomial.all():
            return self.terms
        return self.terms.scaled(1.0 * self._is_polynomial)

    @property
    def _is_polynomial(self) -> Bools:
        """A column with a row for each term."""
        assert self.terms is not None
        return np.arange(len(self.terms.shapes))[:, None] < self.n_polynomials

    def _times(self, flux: Floats | None) -> Self:
        """A copy whose errors of the continuum are relative to this flux."""
        result = copy.copy(self)
        vars(result).pop("variance", None)
        if self.terms is not None and flux is not None:
            factors = flux if self._is_polynomial.all() else np.where(self._is_polynomial, flux, 1)
            result.terms = self.terms.scaled(factors)
            result.flux = flux
        return result

    @functools.cached_property
    def variance(self) -> Floats:
        """Each pixel's own."""
        return np.asarray(np.square(self._sigma * self._inflation))

    def covariance(self, variance: Floats) -> NoiseCovariance:
        """C_d, with this in place of each pixel's own variance."""
        return NoiseCovariance.from_parts(variance, self.terms, self.correlated)

    def reweighted(self, own: Floats) -> Floats:
        """The variance of the Gaussian noise that has this likelihood's gradient here."""
        return self.variance if self.tails is None else self.tails.reweighted(self.variance, own)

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
        variance, pull = self.variance, None
        if self.tails is not None:
            variance, pull = self._settled(residual)
        pull = self.solve(self.covariance(variance), residual, pull)
        own = variance * pull
        return Misfit(self._own_misfit(own) + float(pull @ (residual - own)), own)

    def _settled(self, residual: Floats) -> tuple[Floats, Floats | None]:
        """The variances at which heavy tails and shared noise agree, and ``C_d⁻¹ residual``."""
        variance, pull = self.variance, None
        for _ in range(_MOST_REWEIGHTINGS):
            pull = self.solve(self.covariance(variance), residual, pull, _REWEIGHTING_REDUCTION)
            earlier = variance
            variance = self.reweighted(variance * pull)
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
        inverse: LinearOperator = Jacobi(noise.rough_diagonal)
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
        return reweighting - 2 * n_pixels * self.tails.log_peak - free

    def draw(self, variance: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Gaussian draws from ``covariance(variance)``."""
        census = self.census
        draws: Floats = census.white_pixels(n_draws, rng) * np.sqrt(variance)
        if self.correlated is not None:
            parts = self.correlated.parts
            if self._may_draw and all(isinstance(part, Drawing) for part in parts):
                draws += sum(part.draw(n_draws, rng) for part in parts)
            else:
                noise = self.covariance(variance).replace(terms=None)
                draws = _by_products(noise, census.white_pixels(n_draws, rng))
        if self.terms is not None:
            for draw in draws:
                draw += self.terms.forward(census.white_lines(self.terms.dims[1], rng))
        return draws

    def spoiled(self, truth: Floats, is_flux: bool, rng: np.random.Generator) -> Floats:
        """Mock data: the truth with a draw of the noise, less any terms that are free.

        Flux keeps its mean level, to which a continuum fit would tie each sightline.
        """
        finite = self._times(truth if is_flux else None)
        finite.terms = finite._some_terms(free=False)
        variance = self.variance
        if self.tails is None:
            values: Floats = truth + finite.draw(variance, 1, rng)[0]
        else:
            values = truth + self.tails.draw(variance, rng, lambda v: finite.draw(v, 1, rng)[0])
        if self.terms is None or not is_flux:
            return values - self.free_part(values)
        return np.asarray(values / (1 + self.free_part(values / values.mean() - 1)))

    def free_part(self, values: Floats) -> Floats:
        """The fit to these values of the terms that are free, as a continuum fit would find it."""
        free = self._some_terms(free=True)
        if free is None:
            return np.zeros_like(values)
        scatter = self.variance + (values.var() or 1)  # the forest's own counts as noise there
        return free.forward(InverseWithTerms(Jacobi(scatter), free).coefficients(values))

    def finite_variance(self) -> Floats:
        """Each pixel's variance from every kind of noise but free terms."""
        total = self.variance
        finite = self._some_terms(free=False)
        if finite is not None:
            total = total + np.square(finite.shapes).sum(axis=0)
        return total if self.correlated is None else total + self.correlated.exact_diagonal()

    def _some_terms(self, free: bool) -> LineTerms | None:
        if self.terms is None:
            return None
        is_free = np.zeros(self.terms.dims, dtype=bool)
        if self.continuum_sigma is not None:
            is_free[:, : self.n_polynomials] = np.isinf(self.continuum_sigma)
        is_chosen = np.repeat(free == is_free.T, np.diff(self.terms.offsets), axis=1)
        return self.terms.scaled(1.0 * is_chosen)

    def _own_misfit(self, own: Floats) -> float:
        squares = elementwise(lambda r, variance: r**2 / variance, own, self.variance)
        return float((squares if self.tails is None else self.tails.misfit(squares)).sum())


def _by_products(noise: NoiseCovariance, white: Floats) -> Floats:
    """Draws through the symmetric root: ``K^½ = K K^(−½)``."""
    deviation = np.sqrt(noise.rough_diagonal)
    scale = Diagonal(1 / np.where(deviation > 0, deviation, 1))
    scaled = scale @ noise @ scale
    return np.array([scaled.matvec(whiten(scaled, row)) * deviation for row in white])


def _present(values: Sequence[Value | None]) -> list[Value]:
    return [value for value in values if value is not None]


def _only_tails(given: list[Tails], robust: bool) -> Tails | None:
    tails = [*given, ROBUST] if robust else given
    if any(other != tails[0] for other in tails):
        raise InputError(
            "a pixel's noise has only one shape: give one StudentTNoise or other "
            f"pixel_distribution, or {option('robust', True)}"
        )
    return tails[0] if tails else None


def _shapes_of(part: Noise, survey: Survey) -> Floats | None:
    """Those of a user's terms, checked."""
    terms = part.line_terms(survey) if survey.n_pixels else None
    if terms is None:
        return None
    if not np.array_equal(getattr(terms, "offsets", ()), survey.offsets):
        raise InputError(
            f"{type(part).__name__}.line_terms must return LineTerms(survey.offsets, shapes), "
            f"not {terms!r:.60}"
        )
    return finite_floats(terms.shapes, f"the shapes of {type(part).__name__}.line_terms")


def _continuum_sigma(survey: Survey, given: list[Floats], team: Team) -> Floats | None:
    """The given tables in quadrature, or else the survey's own; ``None`` if all is exact."""
    own = survey.continuum_sigma
    if not given:
        return own if team.any(own is not None and own.any()) else None
    total = np.zeros((survey.n_sightlines, max(table.shape[1] for table in given)))
    for table in given:
        n_terms = table.shape[1]
        total[:, :n_terms] = np.hypot(total[:, :n_terms], table)
    if team.any(own is not None and _loses_free_terms(own, total)):
        warnings.warn(
            "ContinuumNoise replaces the survey's continuum_sigma, and fixes terms that were free "
            "there, so the map's errors will be too small if the continuum was fitted to the "
            "forest: leave it out, or give those terms a sigma of np.inf",
            MfinvWarning,
            stacklevel=1,
        )
    return total if team.any(total.any()) else None


def _loses_free_terms(old: Floats, new: Floats) -> bool:
    n_common = min(old.shape[1], new.shape[1])
    is_lost = np.isinf(old)
    is_lost[:, :n_common] &= np.isfinite(new[:, :n_common])
    return bool(is_lost.any())
