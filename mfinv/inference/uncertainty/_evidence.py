"""How probable the data are under the model and the prior, in all and pixel by pixel."""

from typing import NamedTuple

import numpy as np
from pylops import Diagonal, FunctionOperator, Identity, LinearOperator

from mfinv._support import Floats
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._objective import Objective, Offset
from mfinv.inference.uncertainty._determinant import estimate_log_determinant, exact_log_determinant
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.operators import LineTerms
from mfinv.parallel import serial_blas
from mfinv.solvers import overlaps_on_lines, whiten


class Evidence(NamedTuple):
    value: float
    error: float


@serial_blas()
def log_evidence(laplace: Laplace, fit: Fit) -> Evidence:
    """``−½ (χ² + penalty + ln det S + n ln 2π)``, or its counterpart for heavy-tailed noise."""
    problem = laplace.problem
    if (log_determinant := exact_log_determinant(laplace)) is not None:
        error = 0.0
    else:
        log_determinant, error = estimate_log_determinant(laplace)
    if problem.is_linear:
        # The same as χ² + penalty, but it needs no σ, and errs by the square of the tolerance.
        misfit = laplace.team.sum(laplace.system.rhs @ laplace.solve(laplace.system.rhs))
    else:
        offset = Offset(fit.dual, problem._deviation(fit.dual))
        misfit = 2 * Objective(problem, fit.prediction).at(offset).value
    normalisation = laplace.team.sum(laplace.likelihood.normalisation(laplace.variance))
    return Evidence(-(misfit + log_determinant + normalisation) / 2, error / 2)


@serial_blas()
def whitened_residuals(laplace: Laplace) -> Floats:
    """The right-hand side r, whose covariance is S, times an inverse root of S."""
    system, diagonal = laplace.system, laplace.system.diagonal
    if laplace.has_rows and len(diagonal):
        signal = np.asarray(abs(laplace.rows.weights).sum(axis=1))
        if not laplace.has_terms:
            signal = signal * laplace.problem._pixel_sigma
        diagonal = system.noise._rough_diagonal + laplace.variance * signal**2
    # Any scale gives white results. One near the diagonal's keeps each with its own pixel.
    scale = Diagonal(1 / np.sqrt(diagonal))
    if (terms := system.noise.terms) is not None:
        scale = _shrinking(terms.scaled(1 / np.sqrt(diagonal))) @ scale
    return whiten(scale @ system.operator @ scale.H, scale.matvec(system.rhs), team=laplace.team)


def _shrinking(terms: LineTerms) -> LinearOperator:
    """``(I + U Uᵀ)^(−½)``, without which free terms would stall the search for a root."""
    n_pixels = terms.shape[0]
    values, vectors = np.linalg.eigh(overlaps_on_lines(terms, Identity(n_pixels)))
    root = np.sqrt(1 + values.clip(0))
    cores = vectors / (root * (1 + root))[:, None] @ vectors.mT

    def product(x: Floats) -> Floats:
        return x - terms.forward(np.einsum("lij,lj->li", cores, terms.backward(x)))

    return FunctionOperator(product, product, n_pixels)
