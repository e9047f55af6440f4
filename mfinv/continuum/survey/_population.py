"""How a survey's sources differ from one another, learned from all of them at once.

Source i has terms c ~ N(μ, τ_i Σ), times a free brightness. Its own spectrum gives their
likelihood, ``exp(bᵀc − cᵀHc / 2)``. The mean μ and the covariance Σ maximise that of the whole
survey. The factor τ_i, its oddness, lets an unusual source stray, as under Student's t.
"""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats
from mfinv.parallel import Team

_PRIOR_SOURCES = 6.0  # how many perfect spectra the covariance that starts the fit is worth
_MEAN_DOUBT = 4.0  # the variance of a survey's mean about the template, over that of one quasar
_DEGREES = 12.0  # of Student's t
_BRIGHTNESS = 1.0  # its relative variance, which is so large as to leave it free


@dataclass
class Population:
    """The distribution of the sources' terms, and each source's τ."""

    mean: Floats
    covariance: Floats
    oddness: Floats

    def __post_init__(self) -> None:
        self._first_mean, self._first_covariance = self.mean, self.covariance

    def learn(self, precision: Floats, pull: Floats, team: Team) -> None:
        """One step towards the most probable μ, Σ and τ, given each source's H and b."""
        weights, surprise = self._innovations(precision, pull)
        tau, spread, first = self.oddness, self.covariance, self._first_covariance
        doubt = np.linalg.inv(_MEAN_DOUBT * first)
        force = team.total(surprise.sum(axis=0)) + doubt @ (self._first_mean - self.mean)
        shift = np.linalg.solve(team.total(weights.sum(axis=0)) + doubt, force)
        surprise -= weights @ shift
        inverse = np.linalg.inv(spread)
        # The most probable Σ makes ``seen`` equal ``expected``. The new Σ' solves
        # Σ' expected Σ' = Σ seen Σ, which converges far faster than expectation-maximisation
        # where the noise dominates.
        seen = team.total((surprise.T * tau) @ surprise)
        seen += _PRIOR_SOURCES * inverse @ first @ inverse
        expected = team.total(np.tensordot(tau, weights, 1)) + _PRIOR_SOURCES * inverse
        root = _power(expected, 0.5)
        unroot = np.linalg.inv(root)
        self.covariance = unroot @ _power(root @ spread @ seen @ spread @ root, 0.5) @ unroot
        self.mean = self.mean + shift
        distance = tau**2 * ((surprise @ spread) * surprise).sum(axis=1)
        self.oddness = (_DEGREES + distance) / (_DEGREES + tau * np.tensordot(weights, spread, 2))

    def posterior(self, precision: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """Each source's most probable terms, and their covariance."""
        weights, surprise = self._innovations(precision, pull)
        prior = self._priors()
        return self.mean + (prior @ surprise[..., None])[..., 0], prior - prior @ weights @ prior

    def _priors(self) -> Floats:
        brightness = _BRIGHTNESS * np.outer(self.mean, self.mean)
        return np.asarray(self.oddness[:, None, None] * self.covariance + brightness)

    def _innovations(self, precision: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """(C + H⁻¹)⁻¹ and (C + H⁻¹)⁻¹ (H⁻¹b − μ), where C is each source's prior covariance.

        H may be singular, so it is never inverted.
        """
        sides = np.concatenate([precision, (pull - precision @ self.mean)[..., None]], axis=2)
        solved = np.linalg.solve(np.eye(len(self.mean)) + precision @ self._priors(), sides)
        return solved[..., :-1], solved[..., -1]


def _power(symmetric: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray(vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T)
