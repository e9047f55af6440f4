"""Each source's continuum: the survey's mean shape, times a few terms of the source's own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.continuum.survey._forest import Forest
from mfinv.continuum.survey._stack import smoothed
from mfinv.continuum.survey._template import NODE_STEP, Template
from mfinv.parallel import Team

_NARROW = 5.0 / NODE_STEP  # features of the mean shape finer than this vary in strength together
_NARROW_SPREAD = 0.3  # by this rms, until the survey says otherwise
_BAND_ERROR = 0.005  # the least relative error of a band's mean
_LEAST = 0.05  # of the template, to which a continuum is held so that it stays positive
_LARGEST_RANGE = 4.0  # the most that a continuum may vary across its forest, against the mean shape
_MARGIN = 1.4  # on the errors, for what the terms cannot follow; mocks need about this much
_N_POLYNOMIALS = 8  # whose errors are reported


class Terms:
    """The continua of all the sources, as far as they have been fitted.

    The continuum at the nodes is ``brightness × template × (1 + detail) × (basis · terms)``. The
    first column of the basis scales the narrow features of ``detail``, such as a galaxy's
    absorption lines. The bands' terms follow those of the forest.
    """

    def __init__(self, template: Template, forests: Sequence[Forest], brightness: Floats) -> None:
        self.template, self.brightness = template, brightness
        self.detail: Floats = np.zeros(len(template.nodes))
        self._basis = np.column_stack([self.detail, template.basis])
        covariance = np.pad(template.covariance, (1, 0))
        covariance[0, 0] = _NARROW_SPREAD**2
        self._population = Population(
            np.append(0, template.mean), covariance, np.ones(len(forests))
        )
        shape = (len(forests), len(template.bands))
        self._band_flux = np.reshape([f.bands.flux for f in forests], shape) / template.bands
        self._band_ivar = np.reshape([f.bands.ivar for f in forests], shape) * template.bands**2
        self._strengths = np.zeros(len(forests))
        self.n_fitted = np.zeros(len(forests))  # how many degrees of freedom each forest has lost
        self._n = self._basis.shape[1]  # the terms that shape the forest
        self._covariance = np.zeros((len(forests), self._n, self._n))  # of those, once fitted
        self.own = np.ones((len(forests), len(template.nodes)))  # basis · terms

    @property
    def mean_shape(self) -> Floats:
        """The survey's mean continuum at the nodes."""
        mean = self._through_forest(self._population.mean)
        return np.asarray(self.template.shape * (1 + self.detail) * mean)

    def continua(self) -> Floats:
        """Every source's continuum, as an array (sources, nodes)."""
        return np.asarray(
            self.brightness[:, None] * self.own * (self.template.shape * (1 + self.detail))
        )

    def with_detail(self) -> Floats:
        """Each continuum over what it would be without ``detail``."""
        narrow = np.outer(self._strengths, self._basis[:, 0])
        return np.asarray((1 + self.detail) * self.own / np.maximum(self.own - narrow, _LEAST))

    def refit(
        self, sums: Floats, weights: Floats, detail: Floats, n_steps: int, team: Team
    ) -> None:
        """Take a new ``detail``, learn the population for ``n_steps``, and fit each source's terms.

        ``sums`` and ``weights`` are Σwδ and Σw at each source's nodes, under the present continua.
        """
        ratio = self.own * ((1 + self.detail) / (1 + detail))
        broad = smoothed(1 + detail, _NARROW) / smoothed(np.ones(len(detail)), _NARROW)
        self.detail, self._basis[:, 0] = detail, 1 - broad / (1 + detail)
        precision, information = self._of_bands()
        products = (self._basis[:, :, None] * self._basis[:, None]).reshape(len(detail), -1)
        n = self._n
        precision[:, :n, :n] = (weights / ratio**2 @ products).reshape(-1, n, n)
        information[:, :n] = (weights + sums) / ratio @ self._basis
        for _ in range(n_steps):
            self._population.learn(precision, information, team)
        terms, covariance = self._population.posterior(precision, information)
        self._covariance = covariance[:, :n, :n].copy()
        self.n_fitted = (covariance * precision)[:, :n, :n].sum(axis=(1, 2))
        own = self._through_forest(terms)
        level = own.mean(axis=1) / self._through_forest(self._population.mean).mean()
        self.brightness, self.own = self.brightness * level, own / level[:, None]
        self._strengths = terms[:, 0] / level

    def is_plausible(self, has_data: Bools) -> Bools:
        """Whether each continuum stays near the mean shape, at the nodes where it has data."""
        ratio = self.own / self._through_forest(self._population.mean)
        highest = ratio.max(axis=1, where=has_data, initial=0)
        return np.asarray(
            highest < _LARGEST_RANGE * ratio.min(axis=1, where=has_data, initial=np.inf)
        )

    def continuum_sigma(self, counts: Floats, weights: Floats) -> Floats:
        """The rms error to allow in each continuum's mean, slope and higher polynomials.

        ``counts`` are the pixels to be mapped at each source's nodes, and ``weights`` their Σw.

        Notes
        -----
        The fit leaves a term with a variance p, where the forest and its noise have v = 1 / Σw.
        That error is not independent of the forest, since the fit has taken up a part of its true
        waves. A solver that takes it as independent gets its own errors right with
        ``σ² = p / (1 − 2p / v)``, and must leave the term free if p ≥ v / 2.
        """
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        earlier: list[Floats] = []
        rms = np.empty((len(counts), _N_POLYNOMIALS))
        polynomial = np.ones(counts.shape)
        for degree in range(_N_POLYNOMIALS):
            for other in earlier:
                polynomial -= other * (shares * polynomial * other).sum(axis=1, keepdims=True)
            polynomial /= np.sqrt((shares * polynomial**2).sum(axis=1, keepdims=True) + 1e-30)
            earlier = [*earlier[-1:], polynomial]  # the recurrence of orthogonal polynomials
            response = shares * polynomial / self.own @ self._basis
            rms[:, degree] = np.sqrt(
                np.einsum("si,sij,sj->s", response, self._covariance, response)
            )
            polynomial = polynomial * np.linspace(-1, 1, counts.shape[1])
        room = 1 - 2 * rms**2 * weights[:, None]
        return np.where(room > 0, _MARGIN * rms / np.sqrt(np.maximum(room, 1e-12)), np.inf)

    def _through_forest(self, terms: Floats) -> Floats:
        return np.maximum(terms[..., : self._n] @ self._basis.T, _LEAST)

    def _of_bands(self) -> tuple[Floats, Floats]:
        """H and b of the likelihood ``exp(bᵀc − cᵀHc / 2)`` that the red side gives."""
        values = self._band_flux / self.brightness[:, None]
        weights = self._band_ivar * self.brightness[:, None] ** 2
        weights = weights / (1 + weights * _BAND_ERROR**2)
        weights, values = (np.pad(a, ((0, 0), (self._n, 0))) for a in (weights, values))
        return weights[:, :, None] * np.eye(weights.shape[1]), weights * values


_PRIOR_SOURCES = 6.0  # how many perfect spectra the covariance that starts the fit is worth
_MEAN_VARIANCE = 4.0  # the variance of a survey's mean about the template, over that of one quasar
_DEGREES = 12.0  # of Student's t
_BRIGHTNESS = 1.0  # its relative variance, which is so large as to leave it free


@dataclass
class Population:
    """How a survey's sources differ from one another, learned from all of them at once.

    Source i has terms c ~ N(μ, τ_i Σ), times a free brightness. Its own spectrum gives their
    likelihood, ``exp(bᵀc − cᵀHc / 2)``, with a precision H and an information b. The mean μ and the
    covariance Σ maximise that of the whole survey. The ``scales`` τ_i let an unusual source stray,
    as under Student's t.
    """

    mean: Floats
    covariance: Floats
    scales: Floats

    def __post_init__(self) -> None:
        self._first_mean, self._first_covariance = self.mean, self.covariance

    def learn(self, precision: Floats, information: Floats, team: Team) -> None:
        """One step towards the most probable μ, Σ and τ, given each source's H and b."""
        weights, innovation = self._innovations(precision, information)
        tau, spread, first = self.scales, self.covariance, self._first_covariance
        prior_precision = np.linalg.inv(_MEAN_VARIANCE * first)
        gradient = team.total(innovation.sum(axis=0)) + prior_precision @ (
            self._first_mean - self.mean
        )
        shift = np.linalg.solve(team.total(weights.sum(axis=0)) + prior_precision, gradient)
        innovation -= weights @ shift
        inverse = np.linalg.inv(spread)
        # The most probable Σ makes ``seen`` equal ``expected``. The new Σ' solves
        # Σ' expected Σ' = Σ seen Σ, which converges far faster than expectation-maximisation
        # where the noise dominates.
        seen = team.total((innovation.T * tau) @ innovation)
        seen += _PRIOR_SOURCES * inverse @ first @ inverse
        expected = team.total(np.tensordot(tau, weights, 1)) + _PRIOR_SOURCES * inverse
        root = _power(expected, 0.5)
        unroot = np.linalg.inv(root)
        self.covariance = unroot @ _power(root @ spread @ seen @ spread @ root, 0.5) @ unroot
        self.mean = self.mean + shift
        distance = tau**2 * ((innovation @ spread) * innovation).sum(axis=1)
        self.scales = (_DEGREES + distance) / (_DEGREES + tau * np.tensordot(weights, spread, 2))

    def posterior(self, precision: Floats, information: Floats) -> tuple[Floats, Floats]:
        """Each source's most probable terms, and their covariance."""
        weights, innovation = self._innovations(precision, information)
        prior = self._priors()
        return self.mean + (prior @ innovation[..., None])[..., 0], prior - prior @ weights @ prior

    def _priors(self) -> Floats:
        brightness = _BRIGHTNESS * np.outer(self.mean, self.mean)
        return np.asarray(self.scales[:, None, None] * self.covariance + brightness)

    def _innovations(self, precision: Floats, information: Floats) -> tuple[Floats, Floats]:
        """(C + H⁻¹)⁻¹ and (C + H⁻¹)⁻¹ (H⁻¹b − μ), where C is each source's prior covariance.

        H may be singular, so it is never inverted.
        """
        sides = np.concatenate(
            [precision, (information - precision @ self.mean)[..., None]], axis=2
        )
        solved = np.linalg.solve(np.eye(len(self.mean)) + precision @ self._priors(), sides)
        return solved[..., :-1], solved[..., -1]


def _power(symmetric: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray(vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T)
