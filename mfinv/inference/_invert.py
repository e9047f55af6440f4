"""The one entry point."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfinv._support import Floats, PathLike
from mfinv.errors import ConvergenceWarning, InputError
from mfinv.inference._checkpoint import checkpointing
from mfinv.inference._gauss_newton import find_mode
from mfinv.inference._posterior import Posterior
from mfinv.inference._problem import Problem
from mfinv.inference._settings import Settings
from mfinv.inference._shared_posterior import SharedPosterior
from mfinv.inference._sharing import share_out, with_all_profiles
from mfinv.inference._system import System
from mfinv.models import AnyModel, attached
from mfinv.parallel import Team, serial_blas
from mfinv.priors import Prior
from mfinv.survey import Survey


def invert(
    survey: Survey | None,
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
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = 60.0,
    comm: Any = None,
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
        kernels' ranges tighten with it. A fitted velocity drifts for ever within its errors, so
        there the fraction is 250,000 times ``tol``, and at most 0.25.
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
    checkpoint : path-like, optional
        A file to save progress in, every ``checkpoint_interval`` seconds, at the end, and on
        Ctrl-C or SIGTERM. If it exists, the fit carries on from it.
    comm : mpi4py communicator, optional
        Share the work among its ranks, which must all make this call. Each brings any part of the
        survey (``None`` for no part), or all bring the whole; it is shared out by sky region.

    Returns
    -------
    Posterior
        If it did not converge, it says so and a :class:`ConvergenceWarning` is issued.
    """
    team = Team(comm)
    with team.together(), serial_blas():
        factors = None if annealing is None else tuple(np.atleast_1d(annealing))
        settings = Settings(tol, step, preconditioner, max_iterations, max_steps, robust, factors)
        check_kinds(survey, prior, start, may_be_absent=team.size > 1)
        if team.size > 1:
            if survey is not None:
                model, prior = attached(model, survey), prior.attached(survey)
            model, prior = with_all_profiles(model, team), with_all_profiles(prior, team)
            survey = share_out(survey, team)
        assert survey is not None
        problem = Problem(survey, model, prior, settings, team, _nodes_of(start, survey, step))
        if start is not None and start._problem.shape != problem.shape:
            raise InputError("start must be a fit of the same fields")
        with checkpointing(checkpoint, checkpoint_interval, problem) as saver:
            fit = find_mode(System(problem), None if start is None else start._fit.dual, saver)
        posterior = (Posterior if team.size == 1 else SharedPosterior)(problem, fit)
    if not fit.converged:
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=2)
    return posterior


def check_kinds(
    survey: object, prior: object, start: object = None, may_be_absent: bool = False
) -> None:
    """Refuse arguments of the wrong kind, which are usually in the wrong order."""
    if not (isinstance(survey, Survey) or (survey is None and may_be_absent)):
        raise InputError(f"the first argument must be a Survey, not {survey!r:.60}")
    if isinstance(prior, type) or not isinstance(prior, Prior):
        raise InputError(f"the prior must be such as mfinv.SeparablePrior, not {prior!r:.60}")
    if start is not None and not isinstance(start, Posterior):
        raise InputError(f"start must be a Posterior, not {start!r:.60}")


def _nodes_of(start: Posterior | None, survey: Survey, step: float | None) -> Floats | None:
    if start is None:
        return None
    if not (
        np.array_equal(start.survey.xy, survey.xy) and np.array_equal(start.survey.z, survey.z)
    ):
        raise InputError("start must be a fit to the same sightlines and pixels")
    if step is not None and step != start.settings.step:
        raise InputError("start keeps its own lattice, so it cannot be given with another step")
    return start.lattice.z
