"""The probability of the data under the model and the prior."""

import math
from typing import NamedTuple

import numpy as np

from mfinv._threads import serial_blas
from mfinv._types import Floats
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._objective import DEGREES_OF_FREEDOM, Objective, Offset
from mfinv.inference.uncertainty._determinant import estimate_log_determinant, exact_log_determinant
from mfinv.inference.uncertainty._linearised import Linearised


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


def innovations(linearised: Linearised, fit: Fit) -> Floats:
    """``D − g(M) + G (M − M_0)``, the right-hand side of (defS), whose covariance is S."""
    problem = linearised.problem
    explained = linearised.jacobian.matvec(problem.deviation(fit.dual).ravel())
    return np.asarray(problem.survey.values - fit.prediction + explained)
