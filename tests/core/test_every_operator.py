"""What every operator in the package must do. A new one needs a few lines under @example."""

import copy
import importlib
import inspect
import pickle
import pkgutil

import numpy as np
import pylops
import pytest
import surveys
from hypothesis import given, settings, strategies as st

import mfinv
from mfinv import operators as op, solvers
from mfinv.parallel import ALONE, Team
from mfinv.priors._spectral._by_levels import CoarseMesh, TwoLevelCovariance
from mfinv.solvers import BlockInverse, SweptInverse

EXAMPLES = {}
KERNEL = mfinv.Matern(2.0)
SPECTRUM = mfinv.PowerSpectrumPrior(lambda k: np.exp(-(k**2)), growth_rate=0.9)
SEPARABLE = surveys.priors()[0]


def example(name, rtol=1e-10):
    """Register a function that makes a small operator of the class ``name`` from a generator."""

    def register(make):
        EXAMPLES[name] = make, rtol
        return make

    return register


def size(rng):
    return int(rng.integers(2, 8))


def places(rng, n=None, d=2):
    return rng.uniform(0, 8, (n or size(rng), d))


def lines(rng):
    return mfinv.Lines(places(rng), np.arange(8.0 + size(rng)) / 2)


def correlation(across, along):
    return KERNEL(across) * KERNEL(along)


def fit(rng):
    return mfinv.invert(surveys.blank("lattice", rng, 2), mfinv.Linear(), SEPARABLE)


def noisy_system(rng):
    noise = mfinv.ContinuumNoise(0.3, 1) + mfinv.CorrelatedNoise(0.2, KERNEL)
    survey, options = surveys.blank("ragged", rng, size(rng)), {"preconditioner": "sparse_inverse"}
    return mfinv.Problem(survey, mfinv.Linear(), SEPARABLE, noise, **options).linearise()


def system_with_tracers(rng):
    tracers = mfinv.Tracers(places(rng, d=3), rng.uniform(200, 400), 2.0)
    survey, noise = surveys.blank("lattice", rng, 2), mfinv.CorrelatedNoise(0.2, KERNEL)
    parts = survey.with_values(quantity="delta"), mfinv.Linear(), mfinv.ForestPrior(2.4), noise
    return mfinv.Problem(*parts, tracers=tracers, step=1.0).linearise()


example("LineTerms")(lambda rng: noisy_system(rng).noise.terms)
example("CorrelatedPart")(lambda rng: noisy_system(rng).noise.correlated)
example("AlongSightlines")(lambda rng: noisy_system(rng).noise.correlated.parts[0])
example("_Padded")(lambda rng: system_with_tracers(rng).noise.correlated.parts[0])
example("LineBlocks")(lambda rng: system_with_tracers(rng).prior)
example("InverseWithTerms")(lambda rng: noisy_system(rng).preconditioner)


@example("AcrossCovariance")
def across(rng):
    return op.AcrossCovariance(KERNEL, places(rng), size(rng), places(rng))


@example("AlongCovariance")
def along(rng):
    return op.AlongCovariance(KERNEL, (size(rng), size(rng)), 0.5)


@example("AlongCrossCovariance")
def along_cross(rng):
    return op.AlongCrossCovariance(KERNEL, places(rng)[:, 0], places(rng)[:, 0], size(rng))


@example("BandedJacobian")
def banded(rng):
    n_lines, n_nodes = size(rng), size(rng)
    offsets = (n_nodes + 2) * np.arange(n_lines + 1)
    first = offsets[:-1, None] + np.arange(n_nodes)
    return op.BandedJacobian(offsets, first, 0 * first + 3, rng.normal(size=(2, 3 * first.size)))


@example("BlockInverse")
def block_inverse(rng):
    points = places(rng, 30 * size(rng), 3)
    return BlockInverse(points, correlation, *rng.uniform(1, 2, (2, len(points))), points)


@example("BundleInverse")
def bundle_inverse(rng):
    return solvers.BundleInverse(correlation, places(rng), 20 * size(rng), 0.5, 1e-3)


@example("CrossCovariance")
def cross_covariance(rng):
    return fit(rng).covariance(places(rng, d=3))._cross


@example("DataCovariance")
def data_covariance(rng):
    return fit(rng).data_covariance


@example("HaloExchange")
def halo_exchange(rng):
    """One process borrows nothing. tests/parallel/ranks.py checks the adjoint among ranks."""
    return op.HaloExchange(op.Halo.within(1.0, places(rng), ALONE), 2, size(rng))


@example("Jacobi")
def jacobi(rng):
    return solvers.Jacobi(rng.uniform(1, 2, size(rng)))


@example("KernelRoot")
def kernel_root(rng):
    return solvers.KernelRoot(KERNEL, places(rng, 4 * size(rng)).round())


@example("LineFactor")
def line_factor(rng):
    jacobian, lagged = banded(rng), np.multiply.outer([1, 0.5], np.eye(2))
    return solvers.LineFactor(jacobian, rng.uniform(1, 2, jacobian.dimsd), lagged)


@example("MarkovCovariance")
def markov(rng):
    return op.MarkovCovariance(2.0, np.sort(places(rng)[:, 0]), size(rng))


@example("MarkovInverse")
def markov_inverse(rng):
    survey = surveys.blank("ragged", rng, size(rng))
    return solvers.MarkovInverse(
        survey.offsets, survey.z, 2.0, *rng.uniform(1, 2, (2, len(survey.z)))
    )


@example("NeighbourCovariance")
def neighbour(rng):
    target = mfinv.Lines(places(rng), rng.uniform(0.3, 2) * np.arange(size(rng)))
    field = rng.choice(["delta", "velocity"])
    return mfinv.ForestPrior(2.4).cross_covariance(target, field, lines(rng))


@example("NoiseCovariance")
def noise(rng):
    return noisy_system(rng).noise


@example("PointwiseJacobian")
def pointwise(rng):
    survey = surveys.blank("ragged", rng, size(rng))
    sampling = op.PointwiseJacobian.interpolation(survey.offsets, survey.z, np.arange(21.0))
    return sampling.scaled(rng.normal(size=survey.n_pixels))


@example("PosteriorCovariance", rtol=1e-4)
def posterior_covariance(rng):
    return fit(rng).covariance(places(rng, d=3))


@example("Resolution", rtol=1e-4)
def resolution(rng):
    return fit(rng).resolution(places(rng, d=3))


@example("SeparableCovariance")
def separable(rng):
    return SEPARABLE.cross_covariance(lines(rng), "log_density", lines(rng), ("log_density",))


@example("SparseInverse")
def sparse_inverse(rng):
    points = places(rng, 5 * size(rng), 3)
    signal, noise, rank = rng.uniform(1, 2, (3, len(points)))
    neighbours = solvers.nearest_earlier(points, rank, 4)
    return solvers.SparseInverse(points, correlation, signal, noise, neighbours)


@example("SweptInverse")
def swept_inverse(rng):
    lengths = rng.integers(1, 50, size(rng))
    z, offsets = np.concatenate([np.arange(n) for n in lengths]), np.append(0, lengths.cumsum())
    points, n = np.column_stack([places(rng, len(lengths)).repeat(lengths, axis=0), z]), len(z)
    signal, noise = rng.uniform(1, 2, (2, n))
    return SweptInverse(points, correlation, signal, noise, np.arange(n), points, offsets, n, 4)


@example("TwoLevelCovariance")
def two_level(rng):
    target, source = (CoarseMesh(side.xy, side.z, 9.0) for side in (lines(rng), lines(rng)))
    near = rng.standard_normal((np.prod(target.dims), 2 * source.dims[1]))
    far = rng.standard_normal([len(mesh.xy) * len(mesh.z) for mesh in (target, source)])
    near, far = pylops.MatrixMult(near), pylops.MatrixMult(far)
    return TwoLevelCovariance(near, np.arange(2), far, target, source)


@example("SpectralCovariance")
def spectral(rng):
    return SPECTRUM.cross_covariance(lines(rng), "velocity", lines(rng), SPECTRUM.fields)


@example("_SchurComplement")
def conditioned(rng):
    prior = mfinv.ConstrainedPrior(SEPARABLE, places(rng, 3, 3), rng.normal(size=3), 0.1)
    return prior.cross_covariance(lines(rng), "log_density", lines(rng), ("log_density",))


@example("_SomeRows")
def rows(rng):
    return conditioned(rng)._left


def under_gravity(rng):
    survey = mfinv.Survey.from_arrays(4 * rng.random((3, 2)), [0, 1, 3], np.zeros((3, 3)), 1)
    problem = mfinv.Problem(survey, mfinv.Gravity(), mfinv.InitialConditions(2.4, padding=0))
    return problem.linearise(rng.normal(size=problem.shape))


@example("GravityJacobian")
def gravity_jacobian(rng):
    return under_gravity(rng).jacobian


@example("MeshCovariance")
def mesh_covariance(rng):
    return under_gravity(rng).prior


def classes_of_operators():
    for module in pkgutil.walk_packages(mfinv.__path__, "mfinv."):
        if module.name != "mfinv.__main__":
            importlib.import_module(module.name)
    classes = [pylops.LinearOperator]
    for parent in classes:
        classes += parent.__subclasses__()
    return {c for c in classes if c.__module__.startswith("mfinv.") and not inspect.isabstract(c)}


def copies(thing):
    return pickle.loads(pickle.dumps(thing)), copy.deepcopy(thing)


def test_no_operator_is_missing():
    assert sorted(c.__name__ for c in classes_of_operators()) == sorted(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1).map(np.random.default_rng))
def test_the_adjoint(name, rng):
    make, rtol = EXAMPLES[name]
    operator = make(rng)
    assert type(operator).__name__ == name
    op.check_adjoint(operator, rtol, rng)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_copy_gives_the_same_products_whether_new_or_used(name):
    (make, rtol), rng = EXAMPLES[name], np.random.default_rng(0)
    operator = make(rng)
    y, x = (rng.normal(size=n) for n in operator.shape)
    new, expected = copies(operator), np.append(operator.matvec(x), operator.rmatvec(y))
    for twin in (*new, *copies(operator)):
        found = np.append(twin.matvec(x), twin.rmatvec(y))
        np.testing.assert_allclose(found, expected, atol=rtol * abs(expected).max())


@pytest.mark.parametrize(
    "name",
    ["AlongCovariance", "AlongCrossCovariance", "MarkovCovariance", "PointwiseJacobian"],
)
@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e30])
def test_a_bad_line_stays_on_its_own(name, fault):
    rng = np.random.default_rng(1)
    operator = EXAMPLES[name][0](rng)
    for bad_line in (0, 1):
        x = rng.normal(size=operator.dims)
        clean = operator.matvec(x.ravel())
        x[bad_line] *= 2
        others = np.isclose(operator.matvec(x.ravel()), clean, rtol=1e-9, atol=1e-13)
        x[bad_line] = fault
        with np.errstate(invalid="ignore"):
            found = operator.matvec(x.ravel())
        assert others.any()
        np.testing.assert_allclose(found[others], clean[others], atol=1e-12)
        assert not (abs(found[~others]) < 1e20).any()


def test_an_operator_is_not_symmetric_unless_it_says_so():
    class Shift(op.Operator):
        def forward(self, x):
            return np.roll(x, 1)

    class Flip(op.SymmetricOperator):
        def forward(self, x):
            return x[::-1].copy()

    with pytest.raises(TypeError, match="backward"):
        Shift(3, 3)
    np.testing.assert_array_equal(Flip(3).H.todense(), np.eye(3)[::-1])


def test_pylops_finds_eigenvalues_and_uses_processes():
    operator, z = op.AlongCovariance(KERNEL, (1, 12), 1.0), np.arange(12.0)
    matrix = KERNEL(abs(z[:, None] - z))
    assert isinstance(operator.dtype, np.dtype)  # which PyLops needs here before 2.9
    assert abs(operator.eigs(1)[0]) == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    assert abs(operator.cond()) == pytest.approx(np.linalg.cond(matrix))
    stack = pylops.VStack([operator, 2 * operator], nproc=2)
    with stack.pool:
        np.testing.assert_allclose(stack.matvec(z), np.append(matrix @ z, 2 * matrix @ z))


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        (mfinv.Linear(), mfinv.ConstrainedPrior(SEPARABLE, [[1, 1, 1]], [2.0], 0.1)),
        (mfinv.LowResolution(0.4, instrument=mfinv.Instrument(50)), SEPARABLE),
        (mfinv.Thermal(0.4, velocity="strong"), SPECTRUM),
    ],
)
def test_copies_of_used_models_and_priors_give_the_same_fit(model, prior):
    survey = surveys.flux("lattice", surveys.priors()[1], np.random.default_rng(0), n_sightlines=1)
    expected = mfinv.invert(survey, model, prior, 1e-2).prediction
    for *parts, team in copies((survey, model, prior, Team())):
        found = mfinv.invert(*parts, 1e-2, comm=team.comm).prediction
        np.testing.assert_allclose(found, expected, atol=1e-9)
