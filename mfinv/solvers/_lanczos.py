"""Functions of a symmetric operator, from its Lanczos matrix."""

import itertools
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from pylops import LinearOperator
from scipy.linalg import eigh_tridiagonal

from mfinv._support import Floats
from mfinv.errors import ConvergenceWarning
from mfinv.parallel import ALONE, Team
from mfinv.solvers._cg import CGResult, dot


def lanczos_quadrature(solve: CGResult, function: Callable[[Floats], Floats]) -> float:
    """The mean of a function of the eigenvalues, weighted by their share of the right-hand side.

    Parameters
    ----------
    solve : CGResult
        Of ``S x = b`` with preconditioner ``P``, started from zero.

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
    if not (size := team.sum(dot(vector, vector)) ** 0.5):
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
