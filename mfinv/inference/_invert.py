"""The ways to a posterior: fit one, or load one."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfinv._support import Floats, PathLike, stage
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning
from mfinv.inference._gauss_newton import find_mode
from mfinv.inference._objective import continuum_drift
from mfinv.inference._posterior import Posterior, fit_behind
from mfinv.inference._problem import Problem, check_kinds, problem_of
from mfinv.inference._ranks import SharedPosterior, made_common, share_out
from mfinv.inference._storage import ENSEMBLE_FORMAT, read
from mfinv.inference.sampling import Ensemble, ensemble_of
from mfinv.models import AnyModel
from mfinv.noise import AnyNoise
from mfinv.parallel import Team, serial_blas
from mfinv.priors import Prior
from mfinv.solvers import LinearSolver, Preconditioner
from mfinv.survey import Survey, Tracers


def invert(
    survey: Survey | None,
    model: AnyModel,
    prior: Prior,
    tol: float = 1e-6,
    *,
    noise: AnyNoise = None,
    step: float | None = None,
    robust: bool = False,
    annealing: Sequence[float] | None = None,
    start: Posterior | None = None,
    preconditioner: Preconditioner = "auto",
    solver: LinearSolver | None = None,
    residual_tol: float | None = None,
    objective_tol: float | None = None,
    lattice_tol: float | None = None,
    max_iterations: int = 2000,
    max_steps: int = 200,
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = 60.0,
    comm: Any = None,
    tracers: Tracers | None = None,
) -> Posterior:
    """Find the most probable field behind a survey.

    Parameters
    ----------
    survey : Survey
        The data D, with each pixel's own noise.
    model : one of :mod:`mfinv.models`, or your own
        The g that predicts the data from the fields.
    prior : one of :mod:`mfinv.priors`, or your own
        The fields' mean M_0 and covariance C_0 before any data.
    tol : float
        The shorthand for ``residual_tol``, ``objective_tol`` and ``lattice_tol``.
    noise : one of :mod:`mfinv.noise`, a PyLops operator, or a sum of those, optional
        Noise on top of the survey's own ``sigma``. A ``ContinuumNoise`` replaces the survey's
        ``continuum_sigma``, with a warning if that left terms free. Other kinds add to it.
    step : float, optional
        The distance between the lattice's nodes, in h⁻¹ Mpc. By default it follows from the
        prior, the pixels and the width of the lines.
    robust : bool
        Give each pixel's noise Student's t tails with four degrees of freedom, so that metal lines
        and other outliers are set aside. They are reported in ``posterior.outliers``.
    annealing : sequence of float, optional
        Factors by which to inflate the noise in the early stages of a non-linear fit, which steers
        it past false minima. The default is ``(30, 10, 3)`` for robust noise or a fitted velocity.
    start : Posterior, optional
        An earlier fit to the same sightlines, to start a non-linear fit from. Its lattice is kept.
    preconditioner : {"auto", "none", "jacobi", "sparse_inverse", "line_factor"}, or your own
        An operator that approximates ``S⁻¹``, or a function that makes one from each ``System``.
    solver : callable, optional
        Takes the place of conjugate gradients, and is called as ``scipy.sparse.linalg.cg`` is:
        ``solver(S, r, M=, rtol=, maxiter=)``, with those keywords that it has. It returns W, or
        a tuple that starts with W. Its answer is checked, and it is called again if need be.
    residual_tol : float, optional
        The relative residual at which the solve of a linear model stops. By default ``tol``.
    objective_tol : float, optional
        A non-linear fit stops when a step would improve its objective by less than about this
        fraction. By default ``tol``. A fitted velocity drifts for ever within its errors, so
        there the default is 250,000 times ``tol``, and at most 0.25.
    lattice_tol : float, optional
        Sets the lattice's step and the kernels' ranges, for a map that is good to a hundredth of
        its cube root. By default ``residual_tol``, or for a non-linear fit a tenth of the square
        root of ``objective_tol`` if that is larger.
    max_iterations : int
        The most CG iterations in one linear solve.
    max_steps : int
        The most Gauss-Newton steps.
    checkpoint : path-like, optional
        A file to save progress in: at intervals, at the end, and on Ctrl-C or SIGTERM. If it
        exists, the fit carries on from it, and the result's ``resumed`` and ``message`` say so.
    checkpoint_interval : float
        The seconds between two saves.
    comm : mpi4py communicator, optional
        Share the work among its ranks, which must all make this call. Each brings any part of the
        survey (``None`` for no part), or all bring the whole; it is shared out by sky region.
    tracers : Tracers, optional
        Quasars or galaxies, as more data about the same field. They need a prior that has matter
        in it. ``posterior.tracers`` holds what was learned of them. Every rank brings them all.

    Returns
    -------
    Posterior
        If it did not converge, it says so and a :class:`ConvergenceWarning` is issued.

    Notes
    -----
    The result's ``methods`` says which methods were chosen, and why. The logger ``"mfinv"`` tells
    the same as the fit runs, with each stage's time, at the level ``logging.INFO``.

    Examples
    --------
    >>> prior = mfinv.SeparablePrior(0.3, mfinv.Gaussian(3.0), mfinv.Gaussian(3.0))
    >>> xy, z = [[0, 0], [4, 0], [0, 4]], np.arange(40.0)
    >>> model = mfinv.LowResolution(0.3)
    >>> mock = mfinv.simulate.mock_sightlines(prior, model, xy, z, rng=0)
    >>> posterior = mfinv.invert(mock.survey, model, prior)
    >>> posterior.converged
    True
    >>> posterior.mean(mfinv.Grid([0, 2, 4], [0, 2, 4], z)).shape
    (3, 3, 40)
    >>> posterior.methods["preconditioner"].name
    'sparse_inverse'
    """
    team = Team(comm)
    with team.together(), serial_blas():
        if start is not None and not isinstance(start, Posterior):
            raise InputError(f"start must be a Posterior, not {start!r:.60}")
        if survey is not None or team.size == 1:
            check_kinds(survey, prior)
        if team.size > 1:
            if solver is not None:
                raise InputError("under MPI each rank holds only a part of S, so leave out solver")
            survey, model, prior, noise = made_common(survey, model, prior, noise, team)
            survey = share_out(survey, team)
        assert survey is not None
        with stage("laying out the problem"):
            problem = Problem(
                survey,
                model,
                prior,
                noise,
                nodes=_nodes_of(start, survey, step),
                tracers=tracers,
                _team=team,
                tol=tol,
                step=step,
                robust=robust,
                annealing=annealing,
                preconditioner=preconditioner,
                solver=solver,
                residual_tol=residual_tol,
                objective_tol=objective_tol,
                lattice_tol=lattice_tol,
                max_iterations=max_iterations,
                max_steps=max_steps,
            )
        if start is not None and problem_of(start).shape != problem.shape:
            raise InputError("start must be a fit of the same fields")
        first_dual = None if start is None else fit_behind(start).dual
        fit = find_mode(problem, first_dual, checkpoint, checkpoint_interval)
        posterior = (Posterior if team.size == 1 else SharedPosterior)(problem, fit)
        drift = continuum_drift(problem, fit.prediction, fit.shared_noise)
    if not fit.converged:
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=2)
    if drift:
        warnings.warn(
            f"the most probable fit moved the continuum by {drift:+.0%} on average, which pleases "
            "the prior but biases the density: allow the continuum a smaller error, or with many "
            "sightlines make it balanced",
            MfinvWarning,
            stacklevel=2,
        )
    return posterior


def load(
    path: PathLike,
    model: AnyModel | None = None,
    prior: Prior | None = None,
    noise: AnyNoise = None,
) -> Posterior | Ensemble:
    """Read what :meth:`Posterior.save` or :meth:`Ensemble.save` wrote.

    Parameters
    ----------
    path : path-like
        The HDF5 file.
    model, prior, noise : optional
        Needed only if the fit used a function, a class or an operator of your own, since files
        hold no code. They must be the ones that it used.

    Examples
    --------
    >>> survey = mfinv.Survey.from_arrays([[0, 0]], [0.0], [[1.0]], 1.0, "delta")
    >>> prior = mfinv.SeparablePrior(1.0, mfinv.Gaussian(2.0), mfinv.Gaussian(2.0))
    >>> mfinv.invert(survey, mfinv.Linear(), prior).save("fit.h5")
    >>> mfinv.load("fit.h5").mean([[0, 0, 0]]).round(3)
    array([0.5])
    """
    problem, found, kind = read(path, {"model": model, "prior": prior, "noise": noise})
    return (ensemble_of if kind == ENSEMBLE_FORMAT else Posterior)(problem, found)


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
