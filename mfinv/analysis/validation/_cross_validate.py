"""Predict sightlines that the fit has not seen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mfinv._support import Floats, Progress, Seed, count, generator
from mfinv.errors import InputError
from mfinv.inference import Posterior, Problem, invert
from mfinv.models import AnyModel, respond
from mfinv.noise import AnyNoise, require_divisible
from mfinv.priors import Prior
from mfinv.survey import Survey

_QUADRATURE_ORDER, _N_SAMPLES = 24, 100


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Each pixel as predicted without its own sightline.

    Attributes
    ----------
    survey : Survey
    prediction, std : ndarray, shape (n_pixels,)
        The mean and the standard deviation expected of each pixel, its noise included. Free terms
        of a continuum cannot be predicted, so they are fitted to the sightline's own pixels.
    """

    survey: Survey
    prediction: Floats
    std: Floats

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

    def __repr__(self) -> str:
        return (
            f"CrossValidation({self.survey.n_sightlines:,} sightlines; log score "
            f"{self.log_score:.4f} a pixel; reduced χ² {self.reduced_chi2:.3f}; "
            f"rms error {self.rms_error:.4g})"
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
) -> CrossValidation:
    """Deal the sightlines into folds, and predict each fold from a fit to the others.

    Parameters
    ----------
    survey, model, prior, noise, step, robust
        As for :func:`invert`.
    n_folds : int
        If there are fewer sightlines, each is a fold.
    rng : int or numpy.random.Generator
        Deals the folds. Keep it the same to compare priors.
    """
    require_divisible(noise, "cross-validation")
    whole = Problem(survey, model, prior, noise, step=step, robust=robust)
    system = whole.linearise()
    whole._require_separate_sightlines(system.jacobian, system.noise, "in cross-validation")
    if prior.across is None or survey.n_sightlines < 2:
        raise InputError("to predict one sightline from others, the prior must correlate several")
    if len(whole.fields) > 1:
        raise InputError("a fitted velocity cannot be cross-validated: give the model one, or none")
    n_folds, rng = (
        min(count(n_folds, "n_folds", 2), survey.n_sightlines),
        generator(rng),
    )
    fold_of = rng.permutation(survey.n_sightlines) % n_folds
    prediction, variance = np.empty((2, survey.n_pixels))
    with Progress("cross-validating", n_folds, "fold") as progress:
        for fold in range(n_folds):
            is_held = fold_of == fold
            fit = invert(
                survey.select(~is_held),
                whole.model,
                whole.prior,
                noise=whole.noise,
                step=step,
                robust=robust,
            )
            held = whole._with(survey=survey.select(is_held), nodes=None)
            weights, outcomes = map(np.array, zip(*_outcomes(fit, held, rng), strict=True))
            pixels = is_held[survey.sightline]
            prediction[pixels] = weights @ outcomes
            variance[pixels] = weights @ np.square(outcomes - prediction[pixels])
            progress.advance()
    likelihood = whole._likelihood_at(prediction)
    prediction += likelihood.free_part(survey.values - prediction)
    return CrossValidation(survey, prediction, np.sqrt(variance + likelihood.finite_variance()))


def _outcomes(
    fit: Posterior, held: Problem, rng: np.random.Generator
) -> Iterator[tuple[float, Floats]]:
    """Noiseless spectra that the held-out sightlines might have, each with its probability."""
    (field,) = held.fields
    if (model := held.pointwise) is None:
        for sample in fit.sample(held.lattice, _N_SAMPLES, rng, field):
            yield 1 / _N_SAMPLES, held._forward(sample - held.mean).prediction
        return
    points = held.survey.points
    mean, std = fit.mean(points, field), fit.errors(points, field).std
    deviates, weights = hermegauss(2 if held.is_linear else _QUADRATURE_ORDER)
    for deviate, weight in zip(deviates, weights / weights.sum(), strict=True):
        yield weight, respond(model, mean + deviate * std, held.survey).prediction
