"""Predict sightlines that the fit has not seen."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mfinv._support import Bools, Floats, Progress, Seed, count, generator
from mfinv.errors import InputError, MfinvWarning
from mfinv.inference import Posterior, Problem, invert, require_separate_sightlines
from mfinv.models import AnyModel, respond
from mfinv.noise import AnyNoise, require_divisible
from mfinv.parallel import Team
from mfinv.priors import Prior
from mfinv.survey import Survey, Tracers, pixel_variance

_QUADRATURE_ORDER, _N_SAMPLES = 24, 100
_N_FOLDS = 5
# A map scaled wrongly by these factors loses about a twentieth of its gain.
_FAIR_SCALES = 0.8, 1.25
_SIGNIFICANT = 2.5  # standard errors


class Skill(NamedTuple):
    """How well sightlines were predicted without their own data. See :class:`CrossValidation`."""

    gain: float
    scale: float
    scale_error: float

    def __str__(self) -> str:
        if not self.scale_error < 1:
            return f"their χ² falls by {self.gain:,.0f}; they share too little to test the scale"
        return (
            f"their χ² falls by {self.gain:,.0f}; the best scale for the map is "
            f"{self.scale:.2f} ± {self.scale_error:.2f}, and should be 1"
        )


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Each pixel as predicted without its own sightline.

    Attributes
    ----------
    survey : Survey
        The data.
    prediction, std : ndarray, shape (n_pixels,)
        The mean and the standard deviation expected of each pixel, its noise included. Free terms
        of a continuum cannot be predicted, so they are fitted to the sightline's own pixels.
    """

    survey: Survey
    prediction: Floats
    std: Floats
    _skill: Skill

    @property
    def residuals(self) -> Floats:
        """Data less prediction, in units of ``std``."""
        return (self.survey.values - self.prediction) / self.std

    @property
    def reduced_chi2(self) -> float:
        """The mean square of the residuals, which is 1 if the errors are honest."""
        return float(np.mean(np.square(self.residuals)))

    @property
    def rms_error(self) -> float:
        """The rms of data less prediction, with each pixel weighted by one over its σ²."""
        sigma = self.survey.sigma
        weights = sigma**-2 if sigma.all() else None
        return math.sqrt(np.average((self.survey.values - self.prediction) ** 2, weights=weights))

    @property
    def log_scores(self) -> Floats:
        """The log probability of each sightline's pixels, each taken alone as a Gaussian."""
        scores = -(np.square(self.residuals) + np.log(2 * np.pi * np.square(self.std))) / 2
        return np.add.reduceat(scores, self.survey.offsets[:-1])

    @property
    def log_score(self) -> float:
        """Their total per pixel. The better prior has the higher score."""
        return float(self.log_scores.sum()) / self.survey.n_pixels

    @property
    def gain(self) -> float:
        """The fall in χ² when the prediction is subtracted. An empty map would gain 0.

        The field's own variance counts as noise here, and each sightline's mean is left out, with
        any other terms of its continuum.
        """
        return self._skill.gain

    @property
    def scale(self) -> float:
        """The factor on the prediction that would gain most: above 1 if maps are too faint."""
        return self._skill.scale

    @property
    def scale_error(self) -> float:
        """The standard error of :attr:`scale`, from the scatter among the sightlines."""
        return self._skill.scale_error

    def __repr__(self) -> str:
        return (
            f"CrossValidation({self.survey.n_sightlines:,} sightlines; log score "
            f"{self.log_score:.4f} a pixel; reduced χ² {self.reduced_chi2:.3f}; "
            f"rms error {self.rms_error:.4g}; {self._skill})"
        )


def cross_validate(
    survey: Survey,
    model: AnyModel,
    prior: Prior,
    n_folds: int = 5,
    *,
    noise: AnyNoise = None,
    rng: Seed = 0,
    step: float | None = None,
    robust: bool = False,
    tracers: Tracers | None = None,
) -> CrossValidation:
    """Deal the sightlines into folds, and predict each fold from a fit to the others.

    Parameters
    ----------
    survey, model, prior, noise, step, robust, tracers
        As for :func:`invert`.
    n_folds : int
        If there are fewer sightlines, each is a fold.
    rng : int or numpy.random.Generator
        Deals the folds. Keep it the same to compare priors.

    Examples
    --------
    The prior that made a mock predicts it at the right strength:

    >>> prior = mfinv.SeparablePrior(0.3, mfinv.Gaussian(2.0), mfinv.Gaussian(4.0))
    >>> xy = np.random.default_rng(0).uniform(0, 10, (10, 2))
    >>> z = np.arange(60.0)
    >>> mock = mfinv.simulate.mock_sightlines(prior, mfinv.Linear(), xy, z, snr=10.0, rng=0)
    >>> check = mfinv.cross_validate(mock.survey, mfinv.Linear(), prior)
    >>> check.gain > 100, abs(check.scale - 1) < 3 * check.scale_error
    (True, True)
    """
    require_divisible(noise, "cross-validation")
    whole = Problem(survey, model, prior, noise, step=step, robust=robust)
    system = whole.linearise()
    require_separate_sightlines(whole, system.jacobian, system.noise, "in cross-validation")
    if prior.across is None or survey.n_sightlines < 2:
        raise InputError("to predict one sightline from others, the prior must correlate several")
    if len(whole.fields) > 1:
        raise InputError("a fitted velocity cannot be cross-validated: give the model one, or none")
    if tracers is not None:  # calibrated once, against all the forests
        tracers = whole.replace(tracers=tracers, nodes=None).tracers
    options: dict[str, Any] = {
        "noise": whole.noise,
        "step": step,
        "robust": robust,
        "tracers": tracers,
    }
    rng = generator(rng)
    folds = _folds(survey, count(n_folds, "n_folds", 2), rng)
    prediction, variance = np.empty((2, survey.n_pixels))
    with Progress("cross-validating", len(folds), "fold") as progress:
        for is_held in folds:
            fit = invert(survey.select(~is_held), whole.model, whole.prior, **options)
            held = whole.replace(survey=survey.select(is_held), nodes=None)
            weights, outcomes = map(np.array, zip(*_outcomes(fit, held, rng), strict=True))
            pixels = is_held[survey.sightline]
            prediction[pixels] = weights @ outcomes
            variance[pixels] = weights @ np.square(outcomes - prediction[pixels])
            progress.advance()
    likelihood = whole.likelihood.at(prediction)
    with_terms = dataclasses.replace(survey, continuum_sigma=likelihood.continuum_sigma)
    skill = _skill_of(with_terms, prediction)
    prediction += likelihood.free_part(survey.values - prediction)
    std = np.sqrt(variance + likelihood.finite_variance())
    return CrossValidation(survey, prediction, std, skill)


def check_map(survey: Survey, predict: Callable[[Survey, Survey], Floats], helpers: Team) -> Skill:
    """Predict each fifth of the sightlines by ``predict(seen, unseen)``, and warn of a wrong scale.

    ``helpers`` are ranks that each hold this same survey, and that share out the fifths.
    """
    folds = _folds(survey, _N_FOLDS, generator(0))
    parts = helpers.map(
        lambda i: predict(survey.select(~folds[i]), survey.select(folds[i])), len(folds)
    )
    prediction = np.empty(survey.n_pixels)
    for is_held, part in zip(folds, parts, strict=True):
        prediction[is_held[survey.sightline]] = part
    skill = _skill_of(survey, prediction)
    is_fair = _FAIR_SCALES[0] <= skill.scale <= _FAIR_SCALES[1]
    if not is_fair and abs(skill.scale - 1) > _SIGNIFICANT * skill.scale_error:
        warnings.warn(
            f"the map is too {'faint' if skill.scale > 1 else 'strong'}: it would predict "
            f"sightlines that were left out best if multiplied by {skill.scale:.2f} ± "
            f"{skill.scale_error:.2f}, so its prior or its noise is wrong, and its errors too",
            MfinvWarning,
            stacklevel=1,
        )
    return skill


def _skill_of(survey: Survey, prediction: Floats) -> Skill:
    """Compare each pixel with a prediction that was made without its sightline."""
    n_terms = 1 if survey.continuum_sigma is None else survey.continuum_sigma.shape[1]
    field_variance = pixel_variance(survey.values - np.median(survey.values), survey.sigma)
    weights = 1 / (np.square(survey.sigma) + field_variance + 1e-12)
    starts = survey.offsets[:-1]
    data, model = survey.values, prediction
    # Gram and Schmidt's method takes each sightline's polynomials out, one at a time.
    terms = [(survey.z - survey.z[starts][survey.sightline]) ** n for n in range(n_terms)]
    while terms:
        term = terms.pop(0)
        norms = np.add.reduceat(weights * term**2, starts) + 1e-300
        data, model, *terms = (
            row - term * (np.add.reduceat(weights * term * row, starts) / norms)[survey.sightline]
            for row in (data, model, *terms)
        )
    products = np.add.reduceat(weights * data * model, starts)
    squares = np.add.reduceat(weights * model**2, starts)
    total = float(squares.sum())
    if total < 1e-12:
        return Skill(0.0, 1.0, math.inf)
    scale = float(products.sum()) / total
    # Two neighbours each predict the other, so their errors count twice. With few sightlines the
    # scatter is poorly known, and is taken as no less than the noise alone would give.
    variance = 2 * max(float(np.square(products - scale * squares).sum()), total)
    return Skill(2 * float(products.sum()) - total, scale, math.sqrt(variance) / total)


def _folds(survey: Survey, n_folds: int, rng: np.random.Generator) -> list[Bools]:
    """For each fold, the sightlines that it holds."""
    n_folds = min(n_folds, survey.n_sightlines)
    fold_of = rng.permutation(survey.n_sightlines) % n_folds
    return [fold_of == fold for fold in range(n_folds)]


def _outcomes(
    fit: Posterior, held: Problem, rng: np.random.Generator
) -> Iterator[tuple[float, Floats]]:
    """Noiseless spectra that the held-out sightlines might have, each with its probability."""
    (field,) = held.fields
    model = held.pointwise
    if model is None:
        for sample in fit.sample(held.lattice, _N_SAMPLES, rng, field):
            yield 1 / _N_SAMPLES, held.forward(sample - held.mean).prediction
        return
    points = held.survey.points
    mean, std = fit.mean(points, field), fit.errors(points, field).std
    deviates, weights = hermegauss(2 if held.is_linear else _QUADRATURE_ORDER)
    for deviate, weight in zip(deviates, weights / weights.sum(), strict=True):
        yield weight, respond(model, mean + deviate * std, held.survey).prediction
