import io
import sys

import dense
import numpy as np
import pylops
import pytest
from hypothesis import given, strategies as st
from scipy.sparse.linalg import cg
from scipy.spatial.distance import cdist

import mfinv
from mfinv import solvers
from mfinv._support._recycling import recycled_array, recycling
from mfinv.operators import BandedJacobian, check_covariance

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def spd(rng, n=40):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + np.diag(rng.uniform(0.5, 5, n))


@given(rngs)
def test_cg_takes_the_same_steps_as_scipy(rng):
    matrix, rhs = spd(rng), rng.normal(size=40)
    jacobi = solvers.Jacobi(np.diag(matrix))
    ours = solvers.conjugate_gradient(
        pylops.MatrixMult(matrix), rhs, jacobi, tol=0, max_iterations=6, warn=False
    )
    np.testing.assert_allclose(ours.x, cg(matrix, rhs, M=jacobi, rtol=0, maxiter=6)[0], atol=1e-12)
    done = solvers.conjugate_gradient(pylops.MatrixMult(matrix), rhs, tol=1e-12, start=ours.x)
    assert done.converged
    np.testing.assert_allclose(done.x, np.linalg.solve(matrix, rhs), atol=1e-10)


def test_cg_of_zero_is_zero():
    result = solvers.conjugate_gradient(pylops.Identity(3), np.zeros(3), start=np.ones(3))
    assert result.converged
    assert not result.x.any()


@pytest.mark.parametrize(
    ("diagonal", "status", "advice"),
    [
        (np.arange(1.0, 9), "iteration limit", "raise max_iterations"),
        (-np.ones(8), "indefinite", "not positive definite"),
        (np.full(8, np.nan), "not finite", "NaN"),
    ],
)
def test_cg_says_why_it_failed(diagonal, status, advice):
    with pytest.warns(mfinv.ConvergenceWarning, match=advice):
        result = solvers.conjugate_gradient(pylops.Diagonal(diagonal), np.ones(8), max_iterations=2)
    assert (result.status, result.converged) == (status, False)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("mfinv._support._progress._QUIET_SECONDS", 0)
    solvers.conjugate_gradient(pylops.Diagonal(np.arange(1.0, 9)), np.ones(8))
    assert ("solving" in stream.getvalue()) if terminal else not stream.getvalue()


@given(rngs, st.integers(1, 900), st.integers(1, 20), st.booleans())
def test_nearest_earlier_matches_brute_force(rng, n, k, ties):
    points, rank = rng.uniform(0, 6, (n, 3)), rng.random(n)
    if ties:
        points, rank = points.round(), rank.round(2)
    distance = np.where(rank < rank[:, None], cdist(points, points), np.inf)
    distance = np.pad(distance, ((0, 0), (0, k)), constant_values=np.inf)
    found = np.take_along_axis(distance, solvers.nearest_earlier(points, rank, k), axis=1)
    np.testing.assert_allclose(found, np.sort(distance)[:, :k])


@given(rngs, st.integers(2, 20), st.booleans())
def test_sparse_inverse_is_positive_and_exact_with_every_neighbour(rng, n, every):
    points, signal, noise = rng.uniform(0, 5, (n, 3)), rng.normal(size=n), rng.uniform(0.1, 1, n)
    neighbours = solvers.nearest_earlier(points, np.arange(n), n if every else 2)
    inverse = solvers.SparseInverse(points, lambda r, z: np.exp(-r - z), signal, noise, neighbours)
    check_covariance(inverse)
    system = dense.separable(1, dense.exponential(1), dense.exponential(1))(points, points)
    product = inverse.matmat(np.outer(signal, signal) * system + np.diag(noise))
    if every:
        np.testing.assert_allclose(product, np.eye(n), atol=1e-5)
    assert np.trace(product) == pytest.approx(n, rel=1e-5)


@given(rngs, st.integers(1, 2))
def test_line_factor_inverts_a_markov_system(rng, n_fields):
    n = 14
    first = rng.integers(0, n - 4, (2, n)) + np.array([[0], [n]])  # out of order, as when gas moves
    length = rng.integers(0, 5, (2, n))
    weights = rng.uniform(0.5, 2, (n_fields, length.sum()))
    jacobian = BandedJacobian(np.array([0, n, 2 * n]), first, length, weights)
    between = np.array([[1.0, 0.4], [0.4, 2.0]])[:n_fields, :n_fields]
    along = 0.7 ** abs(np.subtract.outer(range(n), range(n)))
    g, noise = jacobian.todense(), rng.uniform(0.01, 1, 2 * n)
    system = np.diag(noise) + g @ np.kron(between, np.kron(np.eye(2), along)) @ g.T
    factor = solvers.LineFactor(jacobian, noise, np.array([between, 0.7 * between]))
    np.testing.assert_allclose(factor.matmat(system), np.eye(2 * n), atol=1e-7)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(system)[1], abs=1e-7)


def test_updating_some_rows_gives_the_factor_of_the_new_system():
    rng = np.random.default_rng(0)
    points, signal, noise = rng.uniform(0, 5, (300, 3)), np.ones(300), np.full(300, 0.1)
    neighbours, changed = (
        solvers.nearest_earlier(points, rng.random(300), 6),
        rng.random(300) < 0.03,
    )

    def factor(signal, noise):
        return solvers.SparseInverse(points, lambda r, z: np.exp(-r - z), signal, noise, neighbours)

    updated, scale = factor(signal, noise), rng.uniform(-2, 2, 300)
    new = (scale * signal, scale**2 * np.where(changed, 5.0, noise))
    updated.update(*new, changed)
    np.testing.assert_allclose(updated @ signal, factor(*new) @ signal, rtol=1e-4)


def test_recycled_memory_is_never_shared_with_a_living_view():
    with recycling():
        first = recycled_array((200, 200))
        address, view = first.ctypes.data, first.ravel()[5:]
        del first
        second = recycled_array((200, 200))
        assert not np.shares_memory(second, view)
        del view
        assert recycled_array((40_000,)).ctypes.data == address
