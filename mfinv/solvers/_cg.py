"""Preconditioned conjugate gradients."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import (
    Floats,
    Progress,
    compiled,
    count,
    finite_floats,
    non_negative,
    plain,
    recycling,
)
from mfinv.errors import ConvergenceWarning, InputError
from mfinv.parallel import Team, elementwise, in_parallel, serial_blas

Status = Literal["converged", "iteration limit", "indefinite", "not finite"]

_ADVICE = {
    "iteration limit": "raise max_iterations, loosen tol, or put a floor on very small sigmas",
    "indefinite": (
        "the system is not positive definite: check that the kernels are, and give some noise "
        "to exact pixels that repeat or contradict one another"
    ),
    "not finite": "an operator returned NaN or infinity: check the kernels and the model",
}


@dataclass(frozen=True, eq=False, repr=False)
class CGResult:
    """What :func:`conjugate_gradient` found.

    Attributes
    ----------
    x : ndarray
        The solution, or the last iterate.
    status : {"converged", "iteration limit", "indefinite", "not finite"}
    residuals : ndarray
        The relative residual at the start and after each iteration.
    alphas, betas : ndarray
        The step lengths and direction updates, from which the Lanczos matrix follows.
    """

    x: Floats
    status: Status
    residuals: Floats
    alphas: Floats
    betas: Floats

    @property
    def converged(self) -> bool:
        """Whether the tolerance was reached."""
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        """The number of iterations, each one product with the operator."""
        return len(self.residuals) - 1

    @property
    def message(self) -> str:
        """How the solve ended and, if badly, what to try."""
        ending = f"after {self.iterations} iterations at residual {self.residuals[-1]:.1e}"
        if self.converged:
            return f"converged {ending}"
        return f"conjugate gradients did not converge {ending}; {_ADVICE[self.status]}"

    def __repr__(self) -> str:
        return f"CGResult({self.message})"


@serial_blas()
@recycling()
def conjugate_gradient(
    operator: LinearOperator,
    rhs: ArrayLike,
    preconditioner: LinearOperator | None = None,
    *,
    tol: float = 1e-6,
    reduction: float = 0.0,
    max_iterations: int = 2000,
    start: ArrayLike | None = None,
    callback: Callable[[Floats], object] | None = None,
    comm: Any = None,
    warn: bool = True,
) -> CGResult:
    """Solve ``operator @ x = rhs`` for a symmetric, positive-definite operator.

    Parameters
    ----------
    operator, preconditioner : LinearOperator
        The preconditioner ``P`` approximates the operator's inverse.
    tol : float
        Stop when the residual's norm ``√(rᵀ P r)`` is at most ``tol`` times that of ``rhs``.
        This norm follows the error of the map even when a few pixels have most of the weight.
    reduction : float
        Stop also when the residual has fallen to this fraction of its value at ``start``.
    start : array_like, optional
        A first guess. One that is worse than zero is ignored.
    callback : callable, optional
        Called with the iterate after each iteration. It must copy what it keeps.
    comm : mpi4py communicator, optional
        Given if each rank holds only its part of the vectors.
    warn : bool
        Issue a :class:`~mfinv.ConvergenceWarning` if the tolerance is not reached.
    """
    tol, max_iterations = non_negative(tol, "tol"), count(max_iterations, "max_iterations", 0)
    team = Team(comm)
    x, residual = np.zeros(operator.shape[0]), _vector(rhs, "rhs", operator.shape)

    def precondition(vector: Floats) -> tuple[Floats, float]:
        result = vector if preconditioner is None else _product(preconditioner, vector)
        return result, team.sum(dot(vector, result))

    preconditioned, size = precondition(residual)
    rhs_size = size
    if start is not None and size > 0:
        del preconditioned
        guess = _vector(start, "start", operator.shape)
        remainder = elementwise(np.subtract, residual, _product(operator, guess))
        preconditioned, size = precondition(remainder)
        if size < rhs_size:
            x, residual = guess, remainder
        else:
            preconditioned, size = precondition(residual)
        del guess, remainder
    goal = max(tol**2 * rhs_size, reduction**2 * size)
    direction = elementwise(np.copy, preconditioned)
    del preconditioned
    sizes = [size]
    alphas: list[float] = []
    betas: list[float] = []
    status: Status | None = None
    with Progress("solving", unit="iteration") as progress:
        while not (status := _status(size, goal, len(alphas) >= max_iterations)):
            image = _product(operator, direction)
            curvature = team.sum(dot(direction, image))
            if not curvature > 0:
                status = "indefinite" if math.isfinite(curvature) else "not finite"
                break
            alphas.append(size / curvature)
            _advance(x, residual, direction, image, alphas[-1])
            del image  # each vector of a large survey is a third of a gigabyte
            preconditioned, size = precondition(residual)
            betas.append(size / sizes[-1])
            _redirect(direction, preconditioned, betas[-1])
            del preconditioned
            sizes.append(size)
            if callback is not None:
                callback(x)
            progress.advance(status=f"residual {math.sqrt(abs(size / rhs_size)):.1e}")
    residuals = np.sqrt(np.abs([value / (rhs_size or 1) for value in sizes]))
    result = CGResult(x, status, residuals, np.array(alphas), np.array(betas))
    if warn and not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=4)
    return result


def dot(x: Floats, y: Floats) -> float:
    """The inner product of two arrays of one shape, on all threads."""
    x, y = x.reshape(-1), y.reshape(-1)
    return float(
        sum(in_parallel(lambda a, b: float(np.asarray(x[a:b], float) @ y[a:b]), len(x), 0.25))
    )


def _status(size: float, goal: float, exhausted: bool) -> Status | None:
    if not math.isfinite(size):
        return "not finite"
    if abs(size) <= goal:
        return "converged"
    if size < 0:
        return "indefinite"
    return "iteration limit" if exhausted else None


def _vector(value: ArrayLike, name: str, shape: tuple[int, int]) -> Floats:
    vector = elementwise(np.copy, finite_floats(value, name).ravel())
    if shape != (len(vector), len(vector)):
        raise InputError(f"{name} has {len(vector)} elements, but the operator's shape is {shape}")
    return vector


def _product(operator: LinearOperator, vector: Floats) -> Floats:
    return plain(operator.matvec(vector))


def _advance(x: Floats, residual: Floats, direction: Floats, image: Floats, alpha: float) -> None:
    def advance(a: int, b: int) -> None:
        _combine(x[a:b], 1.0, direction[a:b], alpha)
        _combine(residual[a:b], 1.0, image[a:b], -alpha)

    in_parallel(advance, len(x), 0.5)


def _redirect(direction: Floats, preconditioned: Floats, beta: float) -> None:
    in_parallel(
        lambda a, b: _combine(direction[a:b], beta, preconditioned[a:b], 1.0), len(direction), 0.25
    )


@compiled
def _combine(y: Floats, y_scale: float, x: Floats, x_scale: float) -> None:
    for i in range(len(y)):
        y[i] = y_scale * y[i] + x_scale * x[i]
