"""Each kind of noise against dense algebra, for a linear and a non-linear model."""

import dense
import numpy as np
import pylops
import pytest
from scipy.optimize import minimize
from scipy.stats import logistic, t as student

import mfinv
from mfinv.inference import _thresholds

pytestmark = pytest.mark.filterwarnings("ignore:the most probable fit moved")

RNG = np.random.default_rng(0)
XY = RNG.uniform(0, 5, (6, 2))
ROWS = [np.arange(start, stop) * 0.5 for start, stop in RNG.integers([0, 45], [15, 60], (6, 2))]
LINE = np.repeat(np.arange(6), [len(row) for row in ROWS])
Z, SAME = np.concatenate(ROWS), np.equal.outer(LINE, LINE)
POINTS = np.column_stack([XY[LINE], Z])
SIGMA = RNG.uniform(0.03, 0.1, len(Z))
PRIOR = mfinv.SeparablePrior(0.5, mfinv.Gaussian(1.5), mfinv.Exponential(3.0))
COVARIANCE = dense.separable(0.5, dense.gaussian(1.5), dense.exponential(3.0))
C_0 = COVARIANCE(POINTS, POINTS)
GRID = mfinv.Grid([1, 2.5, 4], [1, 3], np.arange(0, 30, 1.3))
TARGETS = dense.grid_points(GRID)
EACH = np.linspace(0.05, 0.3, 6)
SKY = 0.05**2 * np.exp(-np.abs(Z[:, None] - Z))  # shared by all sightlines


def polynomials(order):
    """Columns of unit rms, orthogonal on each sightline."""
    columns = []
    for line in range(6):
        own = line == LINE
        basis = np.linalg.qr(np.vander(Z[own], order + 1, increasing=True))[0]
        columns.append(np.eye(len(Z))[:, own] @ basis * own.sum() ** 0.5)
    return np.hstack(columns)


def along(sigma, kernel):
    return np.outer(sigma, sigma) * SAME * kernel(np.abs(Z[:, None] - Z))


class Ripples(mfinv.noise.Noise):
    """A user's own, which can do nothing but multiply."""

    def covariance(self, survey):
        same = np.equal.outer(survey.sightline, survey.sightline)
        return pylops.MatrixMult(0.05**2 * same * np.cos(survey.z[:, None] - survey.z))


class RippleTerms(mfinv.noise.Noise):
    """The same noise, as terms."""

    def line_terms(self, survey):
        shapes = 0.05 * np.array([np.sin(survey.z), np.cos(survey.z)])
        return mfinv.operators.LineTerms(survey.offsets, shapes)


class Logistic(mfinv.noise.Noise):
    def pixel_distribution(self):
        return logistic()


NONE, NO_TERMS = np.zeros((len(Z), len(Z))), np.zeros((len(Z), 0))
# The noise; U, which is relative for flux; and the rest of C_d.
KINDS = {
    "own terms and two offsets": (
        mfinv.ContinuumNoise(0.06) + RippleTerms() + mfinv.ContinuumNoise(0.08),
        np.hstack([0.06 * polynomials(0), 0.08 * polynomials(0)]),
        along(np.full(len(Z), 0.05), np.cos),
    ),
    "each its own": (mfinv.ContinuumNoise(EACH, 2), EACH[LINE, None] * polynomials(2), NONE),
    "free": (mfinv.ContinuumNoise(np.inf, 1), 300 * polynomials(1), NONE),
    "correlated": (
        mfinv.CorrelatedNoise(EACH / 3, mfinv.Exponential(2.0)),
        NO_TERMS,
        along(EACH[LINE] / 3, dense.exponential(2.0)),
    ),
    "sum": (
        mfinv.ContinuumNoise(0.1, 1) + mfinv.CorrelatedNoise(0.05, mfinv.Gaussian(1.0)),
        0.1 * polynomials(1),
        along(np.full(len(Z), 0.05), dense.gaussian(1.0)),
    ),
    "own": (Ripples(), NO_TERMS, along(np.full(len(Z), 0.05), np.cos)),
    "diagonal operator": (pylops.Diagonal(SIGMA[::-1] ** 2), NO_TERMS, np.diag(SIGMA[::-1] ** 2)),
    "operator across": (
        pylops.MatrixMult(SKY) + mfinv.ContinuumNoise(0.1),
        0.1 * polynomials(0),
        SKY,
    ),
}
MODELS = {
    "linear": (mfinv.Linear(), "delta", lambda field: (field, np.eye(len(field)))),
    "flux": (mfinv.LowResolution(0.4), "flux", dense.low_resolution(0.4, 1.7)),
}


def values_of(model):
    rng = np.random.default_rng(1)
    _, quantity, predict = MODELS[model]
    truth = predict(dense.draw(C_0, rng))[0]
    error = rng.normal(0, 0.08, 6)[LINE] * (truth if quantity == "flux" else 1)
    return truth + error + SIGMA * rng.standard_normal(len(Z))


def survey_of(values, quantity):
    split = np.cumsum([len(row) for row in ROWS])[:-1]
    return mfinv.Survey.from_arrays(
        XY, ROWS, *(np.split(a, split) for a in (values, SIGMA)), quantity
    )


def solved_densely(model, terms, rest, values):
    _, quantity, predict = MODELS[model]
    dual = np.zeros(len(Z))
    for _ in range(300):
        prediction, jacobian = predict(C_0 @ dual)
        scaled = terms * (prediction[:, None] if quantity == "flux" else 1)
        system = np.diag(SIGMA**2) + scaled @ scaled.T + rest + jacobian @ C_0 @ jacobian.T
        rhs = values - prediction + jacobian @ C_0 @ dual
        step = jacobian.T @ np.linalg.solve(system, rhs) - dual
        if np.abs(C_0 @ step).max() < 3e-7:
            break
        dual += step * (1 if model == "linear" else 0.6)
    cross = COVARIANCE(TARGETS, POINTS)
    seen = cross @ jacobian.T
    std = np.sqrt(0.25 - np.einsum("ij,ji->i", seen, np.linalg.solve(system, seen.T)))
    misfit = rhs @ np.linalg.solve(system, rhs)
    return cross @ dual, std, -(misfit + np.linalg.slogdet(2 * np.pi * system)[1]) / 2


@pytest.fixture(scope="module", params=[(m, k) for m in MODELS for k in KINDS], ids=" ".join)
def case(request):
    model, kind = request.param
    noise, terms, rest = KINDS[kind]
    values = values_of(model)
    mean, std, evidence = solved_densely(model, terms, rest, values)
    if kind == "free":  # a flat prior of unit density
        evidence += terms.shape[1] * np.log(300 * np.sqrt(2 * np.pi))
    survey = survey_of(values, MODELS[model][1])
    posterior = mfinv.invert(survey, MODELS[model][0], PRIOR, 1e-9, noise=noise)
    return posterior, mean, std, evidence


def afresh(posterior):
    return mfinv.Posterior(posterior._problem, posterior._fit)


def test_mean_std_and_evidence(case):
    posterior, mean, std, evidence = case
    assert dense.relative_error(posterior.mean(GRID), mean) < 1e-4
    np.testing.assert_allclose(posterior.std(GRID).ravel(), std, rtol=1e-3)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.01)
    residual = posterior.survey.values - posterior.prediction
    chi2 = residual @ np.linalg.solve(posterior.data_covariance.noise.todense(), residual)
    assert posterior.reduced_chi2 == pytest.approx(chi2 / len(Z), rel=1e-3)


def test_the_ways_of_a_large_survey(case, monkeypatch):
    for name, value in {"MOST_EXACT_PIXELS": 0, "N_PROBES": 8, "N_SAMPLES": 60}.items():
        monkeypatch.setattr(_thresholds, name, value)
    monkeypatch.setattr(_thresholds, "WANTED_ERROR", 1)
    monkeypatch.setattr(_thresholds, "MOST_PROBES", 24)
    posterior, (_, _, std, evidence) = afresh(case[0]), case
    errors = posterior.errors(GRID)
    is_across = "MatrixMult" in repr(posterior.noise)
    assert errors.method == ("samples" if is_across else "local solves")
    error = np.sqrt(np.mean((errors.std.ravel() / std - 1) ** 2))
    assert error < (1.5 * errors.relative_error if is_across else 0.02)
    assert abs(posterior.log_evidence - evidence) < 4 * posterior.log_evidence_error + 0.02


def test_samples_scatter_as_the_errors_say(case):
    posterior = case[0]
    points = mfinv.Lines(XY[:1] + 0.3, np.arange(0, 30, 0.5))
    laplace, rng = posterior._laplace, np.random.default_rng(0)
    data = laplace.draw_data(40, rng)
    assert np.mean(data * laplace.solve_each(data)) == pytest.approx(1, abs=0.06)
    scatter = posterior.sample(points, 400, 0).std(axis=0)
    assert np.mean(scatter / posterior.std(points)) == pytest.approx(1, abs=0.05)


def test_whitened_residuals_have_the_length_of_the_misfit(case):
    system = case[0]._system
    expected = system.rhs @ np.linalg.solve(system.operator.todense(), system.rhs)
    assert np.sum(case[0].whitened_residuals ** 2) == pytest.approx(expected, rel=2e-3)


# The noise; its density; and minus the slope of the density's logarithm, over the residual.
TAILS = {
    "student": (mfinv.StudentTNoise(7), student(7), lambda x: 8 / (7 + x**2)),
    "own": (Logistic(), logistic(), lambda x: np.tanh(x / 2) / x),
}


@pytest.mark.parametrize(
    ("model", "tails", "with_offsets"),
    [
        ("linear", "student", True),
        ("flux", "student", False),
        ("flux", "student", True),
        ("linear", "own", False),
        ("flux", "own", True),
    ],
)
def test_heavy_tails_find_the_peak_of_their_density(model, tails, with_offsets):
    (ours, quantity, predict), (noise, density, weight_of) = MODELS[model], TAILS[tails]
    values = values_of(model)
    values[[20, 90]] -= 0.9
    if with_offsets:
        noise += mfinv.ContinuumNoise(0.1)
    posterior = mfinv.invert(survey_of(values, quantity), ours, PRIOR, 1e-10, noise=noise)
    eigenvalues, vectors = np.linalg.eigh(C_0)
    root = (vectors * np.sqrt(eigenvalues.clip(0)))[:, eigenvalues > 1e-11]
    flux = posterior.prediction if quantity == "flux" else np.ones(len(Z))
    terms = 0.1 * polynomials(0) * flux[:, None] * with_offsets

    def objective(white):
        prediction, jacobian = predict(root @ white[6:])
        residual = values - prediction - terms @ white[:6]
        pull = residual * weight_of(residual / SIGMA) / SIGMA**2
        value = white @ white / 2 - (density.logpdf(residual / SIGMA) - np.log(SIGMA)).sum()
        return value, white - np.append(pull @ terms, pull @ jacobian @ root)

    start, options = np.zeros(6 + root.shape[1]), {"ftol": 1e-15, "gtol": 1e-7, "maxcor": 40}
    peak = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    assert dense.relative_error(posterior.on_pixels(), root @ peak.x[6:]) < 1e-4
    assert posterior.outliers[[20, 90]].all()
    # Laplace's approximation, with the reweighted noise for the curvature.
    prediction, jacobian = predict(root @ peak.x[6:])
    residual = values - prediction - terms @ peak.x[:6]
    design = np.hstack([terms, jacobian @ root])
    weight = weight_of(residual / SIGMA) / SIGMA**2
    curvature = np.eye(len(start)) + design.T * weight @ design
    evidence = -peak.fun - np.linalg.slogdet(curvature)[1] / 2
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.02)
    modes = np.linalg.solve(curvature, np.vstack([np.zeros((6, len(Z))), root.T]))[6:]
    np.testing.assert_allclose(posterior.std(POINTS), np.sqrt(np.diag(root @ modes)), rtol=2e-3)
