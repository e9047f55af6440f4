"""The problem in the open, and a user's own parts in it."""

import dataclasses

import dense
import dense_errors
import numpy as np
import pylops
import pytest
import scipy.sparse.linalg

import mfinv
from mfinv import InputError, Linear, LowResolution, Problem, invert
from mfinv.inference import _thresholds
from mfinv.models import Linearisation, Needs
from mfinv.simulate import mock_sightlines

PRIOR = mfinv.SeparablePrior(0.5, mfinv.Gaussian(1.0), mfinv.Exponential(3.0), mean=-0.2)
COVARIANCE = dense.separable(0.5, dense.gaussian(1.0), dense.exponential(3.0))
XY, Z = np.random.default_rng(0).uniform(0, 5, (5, 2)), np.arange(30) * 0.5
SURVEY = mock_sightlines(PRIOR, LowResolution(0.4), XY, Z, rng=0).survey
C_0 = COVARIANCE(SURVEY.points, SURVEY.points)
GRID = mfinv.Grid([1, 3], [2, 4], np.arange(0, 15, 0.7))


@pytest.mark.parametrize("shift", [None, 0.3])
def test_the_system_is_the_papers(shift):
    problem = Problem(
        SURVEY, LowResolution(0.4), PRIOR, mfinv.ContinuumNoise(0.1), lattice_tol=1e-9
    )
    field = -0.2 + (shift or 0) * np.sin(SURVEY.z)
    system = problem.linearise(None if shift is None else field.reshape(problem.shape))
    flux, jacobian = dense.low_resolution(0.4, 1.7)(field)
    same = np.equal.outer(SURVEY.sightline, SURVEY.sightline)
    noise = np.diag(SURVEY.sigma**2) + 0.01 * same * np.outer(flux, flux)
    whole = noise + jacobian @ C_0 @ jacobian.T
    expected = {"prior": C_0, "jacobian": jacobian, "noise": noise, "operator": whole}
    for name, matrix in expected.items():
        np.testing.assert_allclose(getattr(system, name).todense(), matrix, atol=1e-6, err_msg=name)
    np.testing.assert_allclose(system.rhs, SURVEY.values - flux + jacobian @ (field + 0.2))
    assert dense.relative_error(system.solve(tol=1e-9).x, np.linalg.solve(whole, system.rhs)) < 1e-4
    eigenvalues = np.linalg.eigvals(system.preconditioner.todense() @ whole).real
    assert 0 < eigenvalues.max() / eigenvalues.min() < np.linalg.cond(whole) / 3


def test_a_copy_keeps_all_but_what_is_replaced():
    problem = Problem(SURVEY, LowResolution(0.4), PRIOR, step=0.3, robust=True)
    copy = problem.replace(survey=SURVEY.select([0, 1]), tol=1e-3)
    np.testing.assert_array_equal(copy.lattice.z, problem.lattice.z)
    assert copy.shape[1] == 2 and copy.settings == dataclasses.replace(problem.settings, tol=1e-3)
    assert problem.replace(nodes=None, step=0.6).shape[2] < 0.7 * problem.shape[2]


SMOOTH = mfinv.SeparablePrior(1.0, mfinv.Gaussian(2.0), mfinv.Gaussian(2.0))


@pytest.mark.parametrize(
    ("model", "prior", "sigma", "options", "name"),
    [
        (Linear(), PRIOR, 1.0, {}, "jacobi"),
        (Linear(), PRIOR, 0.03, {}, "sparse_inverse"),
        (Linear(), PRIOR, 1.0, {"preconditioner": "sparse_inverse"}, "sparse_inverse"),
        (Linear(), SMOOTH, 1e-3, {}, "bundle"),
        (mfinv.Thermal(0.4), PRIOR, 0.1, {}, "line_factor"),
        (Linear(), PRIOR, 0.1, {"preconditioner": "none"}, "none"),
        (Linear(), PRIOR, 0.1, {"preconditioner": pylops.Identity(150)}, "own"),
    ],
)
def test_the_table_of_preconditioners(model, prior, sigma, options, name):
    system = Problem(SURVEY.with_values(sigma=sigma), model, prior, **options).linearise()
    assert system.choice.name == name
    if name not in ("none", "own"):
        assert name.replace("_", "") in type(system.preconditioner).__name__.lower()


def test_a_fit_and_its_log_say_what_was_chosen_and_why(caplog, monkeypatch, tmp_path):
    monkeypatch.setattr("mfinv.solvers._system._PATIENCE", 3)
    with caplog.at_level("INFO", "mfinv"):
        posterior = invert(SURVEY.with_values(sigma=0.5), Linear(), PRIOR, tol=1e-9)
    steps = [line.split()[1] for line in caplog.messages if line.startswith("preconditioner:")]
    assert steps[:3] == ["jacobi,", "sparse_inverse,", "wide_inverse,"]
    assert "needed over 3 iterations" in posterior.methods["preconditioner"].reason
    assert posterior.methods["covariance"].name == "separable-fft"
    for what, choice in posterior.methods.items():
        assert f"{what}: {choice.name}, because {choice.reason}" in caplog.messages
    assert "solving" in [record.stage for record in caplog.records if hasattr(record, "seconds")]
    posterior.save(tmp_path / "fit.h5")
    assert mfinv.load(tmp_path / "fit.h5").methods == posterior.methods
    posterior.errors(GRID)
    assert posterior.methods["errors"].name == "exact"


def exact_inverse(system):
    return pylops.MatrixMult(np.linalg.inv(system.operator.todense()))


@pytest.mark.parametrize("model", [Linear(), LowResolution(0.4)], ids=repr)
@pytest.mark.parametrize(
    "options",
    [
        {"preconditioner": exact_inverse},
        {"preconditioner": lambda system: 2.0 * system.preconditioner},
        {"preconditioner": lambda system: scipy.sparse.diags_array(1 / system.diagonal)},
        {"preconditioner": scipy.sparse.linalg.aslinearoperator(np.eye(150))},
        {"solver": scipy.sparse.linalg.cg},
        {
            "solver": scipy.sparse.linalg.minres,
            "noise": mfinv.ContinuumNoise(np.inf, balanced=True),
        },
        {"solver": lambda operator, rhs: np.linalg.solve(operator.todense(), rhs)},
    ],
)
def test_a_users_preconditioner_or_solver_gives_the_same_fit(model, options, tmp_path):
    ours = invert(SURVEY, model, PRIOR, 1e-9, noise=options.get("noise"))
    theirs = invert(SURVEY, model, PRIOR, 1e-9, **options)
    theirs.save(tmp_path / "fit.h5")
    assert dense.relative_error(mfinv.load(tmp_path / "fit.h5").mean(GRID), ours.mean(GRID)) < 1e-4
    assert theirs.log_evidence == pytest.approx(ours.log_evidence, abs=1e-2)
    if options.get("preconditioner") is exact_inverse:
        assert max(theirs.cg_iterations) == 1


def test_a_solver_is_not_taken_at_its_word():
    with pytest.warns(mfinv.ConvergenceWarning):
        assert not invert(SURVEY, Linear(), PRIOR, solver=lambda a, b: (b, 0)).converged


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: invert(SURVEY, Linear(), PRIOR, preconditioner=lambda s: 1),
            r"shape \(150, 150\)",
        ),
        (lambda: invert(SURVEY, Linear(), PRIOR, solver="cg"), "solver must be a function"),
        (lambda: invert(SURVEY, Linear(), PRIOR, solver=lambda a, b: b[:3]), "returned shape"),
        (lambda: invert(SURVEY, Linear(), PRIOR, lattice_tol=2), "lattice_tol is relative"),
        (lambda: Problem(SURVEY, Linear(), PRIOR).linearise(np.ones((30, 5))), "fields has shape"),
    ],
)
def test_bad_parts_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_each_tolerance_governs_one_thing():
    rng = np.random.default_rng(0)
    ragged = mfinv.Survey.from_arrays(XY, rng.uniform(0, 15, (5, 30)), np.ones((5, 30)), 0.1)
    usual = invert(ragged, Linear(), PRIOR)
    loose = invert(ragged, Linear(), PRIOR, residual_tol=1e-2, lattice_tol=1e-6)
    assert 1e-6 < loose.history[0].residuals[-1] < 1e-2
    assert loose.lattice.shape == usual.lattice.shape
    coarse = invert(ragged, Linear(), PRIOR, lattice_tol=1e-2)
    assert coarse.history[0].residuals[-1] < 1e-6
    assert coarse.lattice.shape[1] < usual.lattice.shape[1]
    fits = [invert(SURVEY, LowResolution(0.4), PRIOR, objective_tol=tol) for tol in (0.1, None)]
    assert len(fits[0].history) < len(fits[1].history)


class Wrapped:
    """A model whose Jacobian hides what it is."""

    def __init__(self, model):
        self.needs, self._model = model.needs, model

    def bind(self, survey, nodes):
        forward = self._model.bind(survey, nodes)

        def wrapped(fields):
            found = forward(fields)
            return dataclasses.replace(found, jacobian=1.0 * found.jacobian)

        return wrapped


def test_a_wrapped_jacobian_is_as_well_preconditioned():
    model, z = mfinv.Thermal(0.4), np.arange(200) * 0.04
    survey = mock_sightlines(PRIOR, model, XY[:2], z, snr=100, rng=0).survey
    ours, theirs = (invert(survey, each, PRIOR) for each in (model, Wrapped(model)))
    assert max(theirs.cg_iterations) <= max(ours.cg_iterations) + 1
    assert dense.relative_error(theirs.mean(GRID), ours.mean(GRID)) < 1e-4


class Crosstalk:
    """Each fibre's light leaks into the next."""

    is_linear = True
    matrix = np.kron(np.eye(5) + 0.8 * np.roll(np.eye(5), 1, 0), np.eye(30))

    def needs(self, survey):
        return Needs(step=0.5)

    def bind(self, survey, nodes):
        jacobian = pylops.MatrixMult(self.matrix)
        return lambda fields: Linearisation(jacobian.matvec(fields.ravel()), jacobian)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_jacobian_that_mixes_sightlines_gets_the_right_errors(is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(_thresholds, "MOST_EXACT_PIXELS", 0)
        monkeypatch.setattr(_thresholds, "N_SAMPLES", 100)
        monkeypatch.setattr(_thresholds, "WANTED_ERROR", 1)
        monkeypatch.setattr(_thresholds, "MOST_PROBES", 24)
    survey, jacobian = SURVEY.with_values(sigma=0.3), Crosstalk.matrix
    posterior = invert(survey, Crosstalk(), PRIOR, step=0.5)
    system = jacobian @ C_0 @ jacobian.T + 0.09 * np.eye(150)
    seen = COVARIANCE(dense.grid_points(GRID), survey.points) @ jacobian.T
    std = np.sqrt(0.25 - np.diag(seen @ np.linalg.solve(system, seen.T)))
    errors = posterior.errors(GRID)
    assert errors.method == ("samples" if is_large else "exact")
    assert dense_errors.rms_ratio(errors.std, std) < 1.5 * errors.relative_error + 1e-4
    residual = survey.values + 0.2 * jacobian.sum(axis=1)
    misfit = residual @ np.linalg.solve(system, residual) + np.linalg.slogdet(2 * np.pi * system)[1]
    assert abs(posterior.log_evidence + misfit / 2) < 4 * posterior.log_evidence_error + 1e-3


def test_a_slow_fallback_is_reported():
    with pytest.warns(mfinv.MfinvWarning, match="only a diagonal preconditioner"):
        invert(SURVEY.with_values(sigma=0.03), Crosstalk(), PRIOR, step=0.5)


class TwoScales(mfinv.priors.StationaryPrior):
    parts = (
        dataclasses.replace(PRIOR, mean=0),
        mfinv.SeparablePrior(0.3, *[mfinv.Gaussian(4)] * 2),
    )
    sigma = np.hypot(0.5, 0.3)

    def correlation(self, across, along):
        return sum(p.sigma**2 * p.correlation(across, along) for p in self.parts) / self.sigma**2

    def between(self, target, source):
        small, large = (p.cross_covariance(target, "log_density", source) for p in self.parts)
        return small + large


def test_a_users_prior_needs_two_methods():
    def covariance(a, b):
        return COVARIANCE(a, b) + dense.separable(0.3, dense.gaussian(4), dense.gaussian(4))(a, b)

    posterior, targets = invert(SURVEY, Linear(), TwoScales()), dense.grid_points(GRID)
    mean = dense.wiener(covariance, SURVEY.points, SURVEY.values, SURVEY.sigma, targets)
    assert dense.relative_error(posterior.mean(GRID), mean) < 1e-4
    std = dense_errors.posterior_std(covariance, SURVEY, targets, TwoScales.sigma)
    assert dense_errors.rms_ratio(posterior.std(GRID), std) < 1e-3
    with pytest.raises(InputError, match="no draw_jointly"):
        posterior.sample(GRID)
