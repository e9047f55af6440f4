"""Minus the log likelihood of a prediction."""

import math
from typing import NamedTuple

import numpy as np

from mfinv._support import Floats
from mfinv.inference._problem import Problem
from mfinv.noise import Likelihood
from mfinv.solvers import InverseWithTerms, Jacobi


class Misfit(NamedTuple):
    """The value, less a constant, and minus its derivatives."""

    value: float
    pull: Floats  # by the prediction
    pull_on_scale: float  # by the logarithm of the noise's scale


class Misfits:
    """Judges predictions of one survey, with all of its noise multiplied by a scale."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._data = problem, problem.survey.values
        self._is_relative = problem._noise_follows_flux
        self._fixed = likelihood = problem._likelihood_at(self._data)
        self._inverse: InverseWithTerms | None = None
        is_plain = likelihood.tails is None and likelihood.correlated is None
        if is_plain and likelihood.terms is not None and not self._is_relative:
            self._inverse = InverseWithTerms(Jacobi(likelihood.variance), likelihood.terms)

    def __call__(self, prediction: Floats, scale: float = 1.0) -> Misfit:
        residual = (self._data - prediction) / scale
        if not np.isfinite(residual).all():
            return Misfit(math.inf, np.zeros_like(residual), 0.0)
        likelihood = self._problem._likelihood_at(prediction) if self._is_relative else self._fixed
        if self._inverse is not None:
            pull = self._inverse.forward(residual)
            twice = float(pull @ residual)
        else:
            twice, own = likelihood.misfit(residual)
            own = residual if own is None else own
            pull = own / likelihood.reweighted(own)
        value = twice / 2 + len(residual) * math.log(scale)
        pull_on_scale = float(pull @ residual) - len(residual)
        if self._is_relative:
            width, slope = self._relative_terms(likelihood, pull)
            return Misfit(value + width, pull / scale + slope, pull_on_scale)
        return Misfit(value, pull / scale, pull_on_scale)

    def _relative_terms(self, likelihood: Likelihood, pull: Floats) -> tuple[float, Floats]:
        """Half of ln det C_d, and the pull that comes from C_d's following the flux.

        The determinant counts other noise by its scale in each pixel alone, which is exact if that
        noise is Gaussian and independent.
        """
        terms, bare = likelihood.terms, self._problem.likelihood.terms
        assert terms is not None and bare is not None
        weighted = terms.shapes / likelihood.covariance(likelihood.variance)._rough_diagonal
        core = np.stack([terms.backward(row) for row in weighted], axis=1) + np.eye(len(weighted))
        inverse = np.linalg.inv(core)
        slope = pull * bare.forward(terms.backward(pull))
        for term, row in enumerate(weighted):
            slope -= row * bare.forward(np.ascontiguousarray(inverse[:, term]))
        return float(np.linalg.slogdet(core)[1].sum()) / 2, slope
