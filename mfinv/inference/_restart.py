"""Start a fit from the answer to a problem whose model and prior differ a little."""

import dataclasses

import numpy as np

from mfinv._support import Floats
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._problem import Problem

_TOL = 1e-5


def start_near(fit: Fit, solved: Problem, problem: Problem, scale: float) -> Floats:
    """A dual for ``problem``, whose fields predict what the ``fit`` of ``solved`` does.

    The fit's own dual would not do, since a small change of prior would move the whole field. The
    two problems share a lattice, and ``scale`` turns the old first field into the new model's.
    """
    fields = solved.mean + solved._deviation(fit.dual)
    fields[0] *= scale
    deviation = fields - problem.mean
    linear = dataclasses.replace(problem._forward(deviation), prediction=fit.prediction)
    system = problem._about(deviation, linear)
    weights = system._solve(system.rhs, _TOL).x
    return np.asarray(linear.jacobian.rmatvec(weights)).reshape(problem.shape)
