"""The one entry point."""

import warnings
from collections.abc import Sequence

import numpy as np

from mfinv._threads import serial_blas
from mfinv.errors import ConvergenceWarning, InputError
from mfinv.inference._gauss_newton import find_mode
from mfinv.inference._posterior import Posterior
from mfinv.inference._problem import Problem
from mfinv.inference._settings import Settings
from mfinv.inference._system import System
from mfinv.models._binding import AnyModel
from mfinv.priors import Prior
from mfinv.survey import Survey


def invert(
    survey: Survey,
    model: AnyModel,
    prior: Prior,
    tol: float = 1e-6,
    *,
    step: float | None = None,
    robust: bool = False,
    annealing: Sequence[float] | None = None,
    start: Posterior | None = None,
    preconditioner: str = "auto",
    max_iterations: int = 2000,
    max_steps: int = 200,
) -> Posterior:
    """Find the most probable field behind a survey.

    Parameters
    ----------
    survey : Survey
    model : Linear, LowResolution, Thermal, or your own
    prior : SeparablePrior or PowerSpectrumPrior
    tol : float
        For a linear model, the relative residual at which CG stops. A non-linear fit stops when a
        step would improve its objective by less than about this fraction. The lattice and the
        kernels' ranges tighten with it.
    step : float, optional
        The distance between the lattice's nodes, in h⁻¹ Mpc. By default it follows from the
        prior, the pixels and the width of the lines.
    robust : bool
        Give the noise Student's t tails, so that metal lines and other outliers are set aside
        rather than fitted. They are reported in ``posterior.outliers``.
    annealing : sequence of float, optional
        Factors by which to inflate the noise in the early stages of a non-linear fit, which steers
        it past false minima. The default is ``(30, 10, 3)`` for robust noise or a fitted velocity.
    start : Posterior, optional
        An earlier fit to the same sightlines, to start a non-linear fit from. Its lattice is kept.
    preconditioner : {"auto", "none", "jacobi", "sparse_inverse", "line_factor"}
    max_iterations : int
        The most CG iterations in one linear solve.
    max_steps : int
        The most Gauss-Newton steps.

    Returns
    -------
    Posterior
        If it did not converge, it says so and a :class:`ConvergenceWarning` is issued.
    """
    factors = None if annealing is None else tuple(np.atleast_1d(annealing))
    settings = Settings(tol, step, preconditioner, max_iterations, max_steps, robust, factors)
    with serial_blas():
        problem = Problem(survey, model, prior, settings, nodes=_nodes_of(start, survey, step))
        if start is not None and start.problem.shape != problem.shape:
            raise InputError("start must be a fit of the same fields")
        fit = find_mode(System(problem), None if start is None else start.fit.dual)
    if not fit.converged:
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=2)
    return Posterior(problem, fit)


def _nodes_of(start: Posterior | None, survey: Survey, step: float | None) -> np.ndarray | None:
    if start is None:
        return None
    if not isinstance(start, Posterior) or not isinstance(survey, Survey):
        raise InputError("start must be a Posterior, and the first argument a Survey")
    if not (
        np.array_equal(start.survey.xy, survey.xy) and np.array_equal(start.survey.z, survey.z)
    ):
        raise InputError("start must be a fit to the same sightlines and pixels")
    if step is not None and step != start.settings.step:
        raise InputError("start keeps its own lattice, so it cannot be given with another step")
    return start.lattice.z
