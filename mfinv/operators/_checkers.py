"""Checks for an operator or a Jacobian, mfinv's or your own.

Each returns the error it found, and raises ``AssertionError`` if that is too large, so that one
call is a test.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import Floats, Seed, finite_floats

_TRIALS = 3
_TINY = np.finfo(float).tiny


def check_adjoint(operator: LinearOperator, rtol: float = 1e-10, rng: Seed = 0) -> float:
    """Check that ``⟨A x, y⟩ = ⟨x, Aᵀ y⟩`` for random ``x`` and ``y``.

    Parameters
    ----------
    operator : LinearOperator
        A.
    rtol : float
        The largest relative error that passes.
    rng : int or Generator
        For the random vectors.
    """
    error = _mismatch(operator.matvec, operator.rmatvec, operator.shape, rng)
    return _verdict(error, rtol, "the adjoint does not match the operator")


def check_covariance(operator: LinearOperator, rtol: float = 1e-10, rng: Seed = 0) -> float:
    """Check that an operator is symmetric and has no negative eigenvalue.

    The smallest eigenvalue is sought in 100 Lanczos steps, which is exhaustive for small operators.

    Parameters
    ----------
    operator : LinearOperator
        A covariance, or a preconditioner.
    rtol : float
        The largest relative error that passes.
    rng : int or Generator
        For the random vectors.
    """
    n, n_columns = operator.shape
    if n != n_columns:
        raise AssertionError(f"a covariance is square, not {operator.shape}")
    asymmetry = _mismatch(operator.matvec, operator.matvec, operator.shape, rng)
    _verdict(asymmetry, rtol, "the operator is not symmetric")
    random = np.random.default_rng(rng)
    basis, images = np.zeros((2, min(n, 100), n))
    vector = random.standard_normal(n)
    for k in range(len(basis)):
        # A little fresh noise carries the search past an invariant subspace.
        vector = vector / (np.linalg.norm(vector) + _TINY) + 1e-8 * random.standard_normal(n)
        for _ in range(2):
            vector -= basis.T @ (basis @ vector)
        basis[k] = vector / np.linalg.norm(vector)
        vector = images[k] = operator.matvec(basis[k].copy())
    eigenvalues = np.linalg.eigvalsh(basis @ images.T)
    negativity = max(0.0, -eigenvalues[0]) / (np.abs(eigenvalues).max() + _TINY)
    return max(asymmetry, _verdict(negativity, rtol, "the operator has a negative eigenvalue"))


def check_jacobian(
    function: Callable[[Floats], ArrayLike],
    jacobian: LinearOperator,
    at: ArrayLike,
    rtol: float = 1e-5,
    step: float = 1e-5,
    rng: Seed = 0,
) -> float:
    """Check ``jacobian`` against central differences of ``function`` around the point ``at``.

    Parameters
    ----------
    function : callable
        Of an array shaped like ``at``.
    jacobian : LinearOperator
        Its derivative there.
    at : array_like
        The point.
    rtol : float
        The largest relative error that passes.
    step : float
        The size of the differences.
    rng : int or Generator
        For the random vectors.
    """
    point = finite_floats(at, "at")
    random = np.random.default_rng(rng)
    errors = []
    for _ in range(_TRIALS):
        direction = random.standard_normal(point.shape)
        ahead = np.ravel(function(point + step * direction))
        behind = np.ravel(function(point - step * direction))
        expected = (ahead - behind) / (2 * step)
        found = jacobian.matvec(direction.ravel())
        size = max(np.linalg.norm(expected), np.linalg.norm(found))
        errors.append(np.linalg.norm(found - expected) / (size + _TINY))
    return _verdict(np.max(errors), rtol, "the Jacobian does not match finite differences")


def _mismatch(
    forward: Callable[[Floats], Floats],
    backward: Callable[[Floats], Floats],
    shape: tuple[int, int],
    rng: Seed,
) -> float:
    random = np.random.default_rng(rng)
    errors = []
    for _ in range(_TRIALS):
        x, y = random.standard_normal(shape[1]), random.standard_normal(shape[0])
        image, preimage = forward(x), backward(y)
        size = np.linalg.norm(image) + np.linalg.norm(preimage)
        errors.append(abs(image @ y - x @ preimage) / (size + _TINY))
    return float(np.max(errors))


def _verdict(error: float, rtol: float, complaint: str) -> float:
    if not error <= rtol:
        raise AssertionError(f"{complaint}: relative error {error:.2g}, allowed {rtol:g}")
    return float(error)
