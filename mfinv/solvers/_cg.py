"""Krylov methods: conjugate gradients, a user's solver in their place, and Lanczos's."""

import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator
from scipy.linalg import eigh_tridiagonal

from mfinv._support import (
    Floats,
    Progress,
    as_floats,
    compiled,
    count,
    finite_floats,
    non_negative,
    plain,
    recycling,
)
from mfinv.errors import ConvergenceWarning, InputError
from mfinv.parallel import ALONE, Team, elementwise, in_parallel, serial_blas

Status = Literal["converged", "iteration limit", "indefinite", "not finite"]
LinearSolver: TypeAlias = Callable[..., Any]

# Another library's solver stops by its own norm, so it may be asked again to mend its remainder.
_MOST_REFINEMENTS = 6
# No one call is asked for more than this, since rounding can keep a plain residual above it.
_FINEST_CALL = 1e-9

_ADVICE = {
    "iteration limit": "raise max_iterations, loosen tol, or put a floor on very small sigmas",
    "indefinite": (
        "the system is not positive definite: check that the kernels and any preconditioner of "
        "your own are, and give some noise to exact pixels that repeat or contradict one another"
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
        Why the iteration stopped.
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
    rhs : array_like
        The right-hand side.
    tol : float
        Stop when the residual's norm ``√(rᵀ P r)`` is at most ``tol`` times that of ``rhs``.
        This norm follows the error of the map even when a few pixels have most of the weight.
    reduction : float
        Stop also when the residual has fallen to this fraction of its value at ``start``.
    max_iterations : int
        Stop after so many in any case.
    start : array_like, optional
        A first guess. One that is worse than zero is ignored.
    callback : callable, optional
        Called with the iterate after each iteration. It must copy what it keeps.
    comm : mpi4py communicator, optional
        Given if each rank holds only its part of the vectors.
    warn : bool
        Issue a :class:`~mfinv.ConvergenceWarning` if the tolerance is not reached.

    Examples
    --------
    >>> import pylops
    >>> solve = mfinv.solvers.conjugate_gradient(pylops.Diagonal(np.array([2.0, 4.0])), [1.0, 1.0])
    >>> solve.x.round(6), solve.iterations
    (array([0.5 , 0.25]), 2)
    """
    tol = non_negative(tol, "tol")
    max_iterations = count(max_iterations, "max_iterations", 0)
    team = Team(comm)
    x = np.zeros(operator.shape[0])
    residual = _vector(rhs, "rhs", operator.shape)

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
    status = _status(size, goal, max_iterations)
    with Progress("solving", unit="iteration") as progress:
        while status is None:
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
            status = _status(size, goal, max_iterations - len(alphas))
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


def _status(size: float, goal: float, n_left: int) -> Status | None:
    """Why to stop, or ``None`` to go on."""
    if not math.isfinite(size):
        return "not finite"
    if abs(size) <= goal:
        return "converged"
    if size < 0:
        return "indefinite"
    return None if n_left else "iteration limit"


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

    whole = norm(rhs)
    x, residual = np.zeros_like(rhs), rhs
    if start is not None:
        remainder = rhs - operator.matvec(start)
        if norm(remainder) < whole:
            x, residual = start, remainder
    sizes = [norm(residual)]
    goal = max(tol * whole, reduction * sizes[0])
    for attempt in range(_MOST_REFINEMENTS):
        if not sizes[-1] > goal or len(sizes) > max_iterations:
            break
        offered = {
            "M": preconditioner,
            "rtol": max(goal / sizes[-1] / 2 / 100**attempt, _FINEST_CALL),
            "maxiter": max_iterations + 1 - len(sizes),
        }
        before = operator.matvec_count
        x = x + _call(solver, operator, residual, offered)
        sizes += [math.nan] * (operator.matvec_count - before - 1)
        residual = rhs - operator.matvec(x)
        sizes.append(norm(residual))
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


def lanczos_quadrature(solve: CGResult, function: Callable[[Floats], Floats]) -> float:
    """The mean of a function of the eigenvalues, weighted by their share of the right-hand side.

    Parameters
    ----------
    solve : CGResult
        Of ``S x = b`` with preconditioner ``P``, started from zero.
    function : callable
        It is given an array of eigenvalues.

    Returns
    -------
    float
        ``vᵀ function(P^½ S P^½) v / vᵀv`` with ``v = P^½ b``.
    """
    alphas, betas = solve.alphas, solve.betas[:-1]
    diagonal = 1 / alphas + np.append(0, betas / alphas[:-1])
    values, vectors = eigh_tridiagonal(diagonal, np.sqrt(betas) / alphas[:-1])
    return float(np.square(vectors[0]) @ function(values))


def whiten(
    covariance: LinearOperator,
    vector: Floats,
    tol: float = 1e-4,
    max_iterations: int = 4000,
    team: Team = ALONE,
) -> Floats:
    """``covariance^(−½) vector``, with the symmetric root.

    The Lanczos vectors are made twice rather than stored.
    """
    size = team.sum(dot(vector, vector)) ** 0.5
    if not size:
        return np.zeros_like(vector)
    diagonal, beside = [], [0.0]
    residual, pivot = 1.0, 1.0  # those of conjugate gradients on the same vector
    for _, alpha, beta in _lanczos(covariance, vector / size, team):
        pivot = alpha - beside[-1] ** 2 / pivot
        residual *= beta / abs(pivot)
        diagonal.append(alpha)
        if residual <= tol or len(diagonal) >= max_iterations:
            break
        beside.append(beta)
    if not residual <= tol:
        warnings.warn(
            f"whitening did not converge in {max_iterations} iterations: put a floor on very "
            "small sigmas",
            ConvergenceWarning,
            stacklevel=4,
        )
    values, vectors = eigh_tridiagonal(diagonal, beside[1:])
    weights = size * vectors @ (vectors[0] / np.sqrt(np.abs(values)))
    white = np.zeros_like(vector)
    steps = itertools.islice(_lanczos(covariance, vector / size, team), len(weights))
    for weight, (basis, _, _) in zip(weights, steps, strict=True):
        white += weight * basis
    return white


def _lanczos(
    operator: LinearOperator, basis: Floats, team: Team
) -> Iterator[tuple[Floats, float, float]]:
    """Each basis vector, with its entries on and beside the diagonal of the Lanczos matrix."""
    previous, beta = np.zeros_like(basis), 0.0
    while True:
        image = operator.matvec(basis) - beta * previous
        alpha = team.sum(dot(image, basis))
        image -= alpha * basis
        beta = team.sum(dot(image, image)) ** 0.5
        yield basis, alpha, beta
        previous, basis = basis, image / beta
