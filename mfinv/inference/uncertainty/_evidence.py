"""How probable the data are under the model and the prior, in all and pixel by pixel."""

import math
from typing import NamedTuple

import numpy as np
from pylops import Diagonal

from mfinv._support import Floats
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._objective import DEGREES_OF_FREEDOM, Objective, Offset
from mfinv.inference.uncertainty._determinant import estimate_log_determinant, exact_log_determinant
from mfinv.inference.uncertainty._linearised import Linearised
from mfinv.parallel import serial_blas
from mfinv.solvers import whiten


class Evidence(NamedTuple):
    value: float
    error: float


@serial_blas()
def log_evidence(linearised: Linearised, fit: Fit) -> Evidence:
    """``−½ (χ² + penalty + ln det S + n ln 2π)``, or its counterpart for Student's t noise."""
    problem, n = linearised.problem, linearised.problem.survey.n_pixels
    if (log_determinant := exact_log_determinant(linearised)) is not None:
        error = 0.0
    else:
        log_determinant, error = estimate_log_determinant(linearised)
    if problem.is_linear:
        # The same as χ² + penalty, but it needs no σ, and errs by the square of the tolerance.
        residual = innovations(linearised, fit)
        misfit = float(residual @ linearised.solve(residual))
    else:
        misfit = 2 * Objective(problem).at(Offset(fit.dual, problem.deviation(fit.dual))).value
    normalisation = n * math.log(2 * math.pi)
    if problem.settings.robust:
        # S holds the reweighted noise, which sets the peak's width but not its height.
        nu = DEGREES_OF_FREEDOM
        peak = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
        normalisation = np.log(problem.survey.sigma**2 / linearised.variance).sum() - 2 * n * peak
    return Evidence(-float(misfit + log_determinant + normalisation) / 2, error / 2)


@serial_blas()
def whitened_residuals(linearised: Linearised, fit: Fit) -> Floats:
    """The innovations times the symmetric inverse root of their correlation matrix."""
    operator = linearised.system.operator
    signal = np.asarray(abs(linearised.rows.weights).sum(axis=1))
    if not linearised.is_separable:
        signal = signal * linearised.problem.pixel_sigma
    # Any scale gives white results. One near the diagonal's keeps each with its own pixel.
    scale = Diagonal(1 / np.sqrt(linearised.variance * (1 + signal**2)))
    return whiten(scale @ operator @ scale, scale.matvec(innovations(linearised, fit)))


def innovations(linearised: Linearised, fit: Fit) -> Floats:
    """``D − g(M) + G (M − M_0)``, the right-hand side of (defS), whose covariance is S."""
    problem = linearised.problem
    explained = linearised.jacobian.matvec(problem.deviation(fit.dual).ravel())
    return np.asarray(problem.survey.values - fit.prediction + explained)
