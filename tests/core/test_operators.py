import dense
import numpy as np
import pylops
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import block_diag
from scipy.sparse.linalg import cg
from scipy.spatial.distance import cdist
from surveys import KERNELS

import mfinv
from mfinv import operators as op

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
kernels = st.builds(
    lambda name, length: [make(length) for make in KERNELS[name]],
    st.sampled_from(sorted(KERNELS)),
    st.floats(0.05, 30),
)
n_lines, n_nodes = st.integers(1, 7), st.integers(1, 24)


def assert_is(operator, matrix, covariance=False):
    assert isinstance(operator, pylops.LinearOperator)
    scale = 1e-12 * max(abs(matrix).max(initial=0), 1)
    np.testing.assert_allclose(operator.matmat(np.eye(matrix.shape[1])), matrix, atol=scale)
    np.testing.assert_allclose(operator.rmatmat(np.eye(len(matrix))), matrix.T, atol=scale)
    op.check_adjoint(operator)
    if covariance:
        op.check_covariance(operator)


def lags(a, b):
    return abs(np.subtract.outer(a, b))


def random_pointwise(rng, lines, nodes):
    counts = rng.integers(0, 9, lines) + (np.arange(lines) == 0)
    width = rng.integers(1, min(nodes, 7) + 1)
    first = np.concatenate([np.sort(rng.integers(0, nodes - width + 1, n)) for n in counts])
    weights, slope = rng.normal(size=(len(first), width)), rng.normal(size=len(first))
    matrix = np.zeros((len(first), lines, nodes))
    for pixel, line in enumerate(np.repeat(np.arange(lines), counts)):
        matrix[pixel, line, first[pixel] : first[pixel] + width] = slope[pixel] * weights[pixel]
    operator = op.PointwiseJacobian(np.append(0, counts.cumsum()), first, weights, nodes)
    return operator.scaled(slope), matrix.reshape(len(first), -1)


def random_banded(rng, counts, nodes, n_fields):
    offsets = np.append(0, np.cumsum(counts))
    ends = np.sort(rng.integers(0, np.add(counts, 1)[:, None, None], (len(counts), nodes, 2)))
    first, length = offsets[:-1, None] + ends[..., 0], ends[..., 1] - ends[..., 0]
    weights, slope = rng.normal(size=(n_fields, length.sum())), rng.normal(size=offsets[-1])
    matrix, used = np.zeros((offsets[-1], n_fields, *first.shape)), 0
    for (line, node), start in np.ndenumerate(first):
        n = length[line, node]
        matrix[start : start + n, :, line, node] = weights[:, used : used + n].T
        used += n
    operator = op.BandedJacobian(offsets, first, length, weights).scaled(slope)
    return operator, slope[:, None] * matrix.reshape(offsets[-1], -1)


@given(kernels, n_lines, n_nodes, st.floats(0.01, 3))
def test_along(kernel, lines, nodes, step):
    z = step * np.arange(nodes)
    matrix = np.kron(np.eye(lines), kernel[1](lags(z, z)))
    assert_is(op.AlongCovariance(kernel[0], (lines, nodes), step), matrix, covariance=True)


def test_along_in_many_batches():
    x, z = np.random.default_rng(0).normal(size=(301, 700)), 0.3 * np.arange(700)
    found = op.AlongCovariance(mfinv.Exponential(4.0), x.shape, 0.3) @ x
    np.testing.assert_allclose(found, x @ np.exp(-lags(z, z) / 4), atol=1e-11)


@given(rngs, n_lines, n_nodes, st.floats(0.05, 30))
def test_markov(rng, lines, nodes, length):
    z = np.sort(rng.uniform(0, 10, nodes).round(1))
    matrix = np.kron(np.eye(lines), np.exp(-lags(z, z) / length))
    assert_is(op.MarkovCovariance(length, z, lines), matrix, covariance=True)


@given(rngs, kernels, st.integers(1, 3), st.integers(1, 150), n_nodes)
def test_along_cross(rng, kernel, lines, n_targets, nodes):
    target, source = rng.uniform(-5, 25, n_targets), rng.uniform(0, 20, nodes)
    matrix = np.kron(np.eye(lines), kernel[1](lags(target, source)))
    assert_is(op.AlongCrossCovariance(kernel[0], target, source, lines), matrix)


@given(rngs, kernels, st.integers(1, 80), st.integers(1, 3), st.sampled_from([2, 3]))
def test_across(rng, kernel, lines, nodes, dimensions):
    xy = rng.uniform(0, 10, (lines, dimensions)).round()  # some coincide
    matrix = np.kron(kernel[1](cdist(xy, xy)), np.eye(nodes))
    assert_is(op.AcrossCovariance(kernel[0], xy, nodes), matrix, covariance=True)


@given(rngs, kernels, st.booleans())
def test_across_in_tiles_to_other_lines(rng, kernel, keep):
    xy, target = rng.uniform(0, 60, (700, 2)), rng.uniform(-20, 60, (300, 2))
    operator = op.AcrossCovariance(kernel[0], xy, 2, target, keep=keep)
    matrix, x, y = (
        kernel[1](cdist(target, xy)),
        rng.normal(size=(700, 2)),
        rng.normal(size=(300, 2)),
    )
    np.testing.assert_allclose(operator @ x, matrix @ x, atol=1e-11)
    np.testing.assert_allclose(operator.H @ y, matrix.T @ y, atol=1e-11)


def test_across_drops_only_what_is_below_the_floor():
    xy = np.random.default_rng(0).uniform(0, 100, (600, 2))
    found = op.AcrossCovariance(mfinv.Exponential(2.0), xy, 600, floor=1e-4) @ np.eye(600)
    exact = np.exp(-cdist(xy, xy) / 2)
    assert abs(found - exact).max() <= 1e-4
    assert not found[exact < 1e-4].any()
    assert np.linalg.eigvalsh(found)[0] > 0


@given(rngs, kernels, kernels, n_lines, n_nodes)
def test_separable(rng, along, across, lines, nodes):
    xy, z = rng.uniform(0, 10, (lines, 2)), np.arange(nodes) / 2
    sigma = rng.uniform(0.1, 2, (lines, nodes)) if lines % 2 else 0.7
    operator = op.SeparableCovariance(
        op.AcrossCovariance(across[0], xy, nodes),
        op.AlongCovariance(along[0], (lines, nodes), 0.5),
        sigma,
    )
    scale = np.broadcast_to(sigma, (lines, nodes))
    matrix = np.kron(across[1](cdist(xy, xy)), along[1](lags(z, z))) * np.outer(scale, scale)
    assert_is(operator, matrix, covariance=True)


@given(rngs, n_lines, n_nodes)
def test_pointwise(rng, lines, nodes):
    assert_is(*random_pointwise(rng, lines, nodes))


@given(rngs, st.integers(2, 24))
def test_interpolation_is_exact_for_polynomials(rng, nodes):
    z, lattice = np.sort(rng.uniform(0, 1, 30)), np.linspace(0, 1, nodes)
    polynomial = np.polynomial.Polynomial(rng.normal(size=min(nodes, 6)))
    operator = op.PointwiseJacobian.interpolation(np.array([0, 30]), z, lattice)
    np.testing.assert_allclose(operator.matvec(polynomial(lattice)), polynomial(z), atol=1e-11)


@given(rngs, n_lines, n_nodes, st.integers(1, 2))
def test_banded(rng, lines, nodes, n_fields):
    assert_is(*random_banded(rng, rng.integers(1, 12, lines), nodes, n_fields))


@given(rngs, n_lines, n_nodes, st.integers(1, 2))
def test_banded_through_a_stencil(rng, lines, nodes, n_fields):
    inner, inner_matrix = random_banded(rng, [nodes] * lines, 5, n_fields)
    stencil, stencil_matrix = random_pointwise(rng, lines, nodes)
    assert_is(inner.smoothed(stencil), stencil_matrix @ inner_matrix)


@given(rngs, kernels, n_lines, n_nodes)
def test_noise_and_data_covariance(rng, kernel, lines, nodes):
    jacobian, g = random_pointwise(rng, lines, nodes)
    sigma, z = 10 ** rng.uniform(-4, 3, len(g)), np.arange(nodes)
    noise, prior = op.NoiseCovariance(sigma), op.AlongCovariance(kernel[0], (lines, nodes), 1.0)
    assert_is(noise, np.diag(sigma**2), covariance=True)
    matrix = np.diag(sigma**2) + g @ block_diag(*[kernel[1](lags(z, z))] * lines) @ g.T
    assert_is(op.DataCovariance(noise, jacobian, prior), matrix, covariance=True)


def test_operators_compose_with_pylops_and_scipy():
    z, rhs = np.arange(30.0), np.sin(np.arange(10.0))
    pick = pylops.Restriction(30, np.arange(0, 30, 3))
    prior = op.AlongCovariance(mfinv.Gaussian(3.0), (1, 30), 1.0)
    matrix = dense.gaussian(3)(lags(z[::3], z[::3])) + 0.1 * np.eye(10)
    ours = op.DataCovariance(0.1 * pylops.Identity(10), pick, prior)
    for system in (ours, pick @ prior @ pick.H + 0.1 * pylops.Identity(10)):
        np.testing.assert_allclose(cg(system, rhs, rtol=1e-12)[0], np.linalg.solve(matrix, rhs))


@pytest.mark.parametrize("dtype", [np.int32, np.float32, ">f8", np.complex128])
def test_any_numbers_go_in_and_are_left_alone(dtype):
    operator = op.AlongCovariance(mfinv.Gaussian(2.0), (3, 4), 1.0)
    x = np.arange(12).astype(dtype) * (1j if dtype is np.complex128 else 1)
    before = x.copy()
    matrix = np.kron(np.eye(3), dense.gaussian(2)(lags(range(4), range(4))))
    np.testing.assert_allclose(operator.matvec(x), matrix @ x)
    np.testing.assert_array_equal(x, before)


def test_compiled_loops_are_never_given_bad_indices():
    offsets = np.array([0, 2])
    with pytest.raises(ValueError, match="reach past"):
        op.PointwiseJacobian(offsets, np.array([0, 3]), np.ones((2, 2)), 4)
    with pytest.raises(ValueError, match="offsets"):
        op.PointwiseJacobian(np.array([0, 5]), np.array([0, 1]), np.ones((2, 2)), 4)
    with pytest.raises(ValueError, match="own line"):
        op.BandedJacobian(offsets, np.array([[1]]), np.array([[2]]), np.ones((1, 2)))
    with pytest.raises(ValueError, match="beyond the nodes"):
        op.PointwiseJacobian.interpolation(offsets, [0.5, 9.0], np.arange(5.0))


def test_checkers_catch_faults():
    matrix = np.array([[1.0, 2.0], [0.0, 1.0]])
    with pytest.raises(AssertionError, match="adjoint"):
        op.check_adjoint(pylops.FunctionOperator(lambda x: matrix @ x, lambda y: matrix @ y, 2, 2))
    with pytest.raises(AssertionError, match="symmetric"):
        op.check_covariance(pylops.MatrixMult(matrix))
    with pytest.raises(AssertionError, match="negative"):
        op.check_covariance(pylops.Diagonal(np.append(np.ones(50), -1e-3)))
    at = np.array([0.3, 1.0])
    assert op.check_jacobian(np.sin, pylops.Diagonal(np.cos(at)), at) < 1e-8
    with pytest.raises(AssertionError, match="finite differences"):
        op.check_jacobian(np.sin, pylops.Diagonal(1.001 * np.cos(at)), at)


@given(rngs, st.sampled_from(["flux", "optical_depth"]), st.booleans())
def test_pointwise_models_against_finite_differences(rng, quantity, linear):
    z = [rng.uniform(0, 5, n) for n in (1, 7, 12)]
    survey = mfinv.Survey.from_arrays(np.zeros((3, 2)), z, z, 1.0, quantity)
    model = mfinv.Linear() if linear else mfinv.LowResolution(*rng.uniform(0.2, 2, 2))
    forward, at = (
        mfinv.models.bind(model, survey, np.linspace(0, 5, 11)),
        rng.normal(size=(1, 3, 11)),
    )
    assert op.check_jacobian(lambda m: forward(m).prediction, forward(at).jacobian, at) < 1e-6


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_closed_forms_match_the_bessel_form(nu):
    r = np.array([0, 1e-300, 1e-9, 0.1, 1, 5, 1e6])
    np.testing.assert_allclose(mfinv.Matern(2, nu)(r), mfinv.Matern(2, nu + 1e-9)(r), atol=1e-8)


def test_crowded_lines_are_interpolated_within_the_error_allowed():
    rng = np.random.default_rng(0)
    xy, target, x = rng.uniform(-2, 3, (1500, 2)), rng.uniform(-3, 4, (9, 2)), np.eye(1500)[:, :40]
    square = op.AcrossCovariance(mfinv.Gaussian(1.0), xy, 40, error=1e-4)
    across = op.AcrossCovariance(mfinv.Gaussian(1.0), xy, 40, target, error=1e-4)
    for operator, where in ((square, xy), (across, target)):
        assert 1e-7 < abs(operator @ x - dense.gaussian(1)(cdist(where, xy[:40]))).max() < 4e-4
        op.check_adjoint(operator)
    op.check_covariance(op.AcrossCovariance(mfinv.Gaussian(1.0), xy, 1, error=1e-4))
