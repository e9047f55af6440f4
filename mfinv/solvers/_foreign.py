"""Use another library's linear solver, and check what it returns."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, as_floats
from mfinv.errors import InputError
from mfinv.solvers import _thresholds as thresholds
from mfinv.solvers._cg import CGResult, Status

LinearSolver: TypeAlias = Callable[..., Any]


def solve_with(
    solver: LinearSolver,
    operator: LinearOperator,
    rhs: Floats,
    preconditioner: LinearOperator | None,
    *,
    tol: float,
    reduction: float,
    max_iterations: int,
    start: Floats | None,
) -> CGResult:
    """Do the work of :func:`conjugate_gradient` with a function like SciPy's ``cg``.

    The residual is measured here, so the solver's own verdict is not relied on. Each of its
    products counts as an iteration, whose residual is unknown.
    """

    def norm(vector: Floats) -> float:
        return math.sqrt(
            abs(vector @ (vector if preconditioner is None else preconditioner @ vector))
        )

    x, residual, whole = np.zeros_like(rhs), rhs, norm(rhs)
    if start is not None and norm(remainder := rhs - operator.matvec(start)) < whole:
        x, residual = start, remainder
    sizes = [norm(residual)]
    goal = max(tol * whole, reduction * sizes[0])
    for attempt in range(thresholds.MOST_REFINEMENTS):
        if not sizes[-1] > goal or len(sizes) > max_iterations:
            break
        offered = {
            "M": preconditioner,
            "rtol": max(goal / sizes[-1] / 2 / 100**attempt, thresholds.FINEST_CALL),
            "maxiter": max_iterations + 1 - len(sizes),
        }
        before = operator.matvec_count
        x = x + _call(solver, operator, residual, offered)
        sizes += [math.nan] * (operator.matvec_count - before - 1)
        sizes.append(norm(residual := rhs - operator.matvec(x)))
    status: Status = "converged" if sizes[-1] <= goal else "iteration limit"
    status = status if math.isfinite(sizes[-1]) else "not finite"
    return CGResult(x, status, np.array(sizes) / (whole or 1), np.empty(0), np.empty(0))


def _call(
    solver: LinearSolver, operator: LinearOperator, rhs: Floats, offered: dict[str, Any]
) -> Floats:
    """Give the solver those of the options that it takes."""
    parameters = inspect.signature(solver).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        offered = {name: value for name, value in offered.items() if name in parameters}
    result = solver(operator, rhs.copy(), **offered)
    x = as_floats(result[0] if isinstance(result, tuple) else result, "what the solver returned")
    if x.size != rhs.size:
        raise InputError(f"the solver returned shape {x.shape} for a system of {len(rhs)} pixels")
    return x.ravel()
