import dense
import numpy as np
import pytest

import mfinv
from mfinv import plot, scan_equation_of_state
from mfinv.analysis.eos import Scan

TEMPERATURES, BETAS = [5e3, 1e4, 2e4, 4e4], [0.0, 0.2, 0.4]


@pytest.fixture(scope="module")
def scan(mock, prior):
    return scan_equation_of_state(mock(1200), prior, 0.7, TEMPERATURES, BETAS)


def test_the_evidence_peaks_at_the_truth(scan):
    assert scan.log_evidence.shape == scan.reduced_chi2.shape == (4, 3) and scan.converged.all()
    assert (scan.best_temperature, scan.best_beta) == (1e4, 0.2)
    assert "10,000 K and β = 0.2" in repr(scan)


def test_chi2_bounds_the_temperature_only_from_above(scan):
    assert (scan.reduced_chi2[:2, :2] < 1).all() and (scan.reduced_chi2[-1, 1:] > 1).all()
    assert (np.diff(scan.reduced_chi2, axis=0) > 0).all()
    assert 1e4 < scan.boundary[2] < scan.boundary[1]


def test_the_boundary_is_interpolated_and_absent_where_the_grid_misses_it():
    chi2 = np.array([[2, 0.9, 3], [0.5, 0.8, 2]])
    scan = Scan(np.array([2e4, 1e4]), np.arange(3.0), chi2, -chi2, chi2 > 0, 0 * chi2)
    np.testing.assert_allclose(scan.boundary, [1.5e4, np.nan, np.nan])


def test_cells_match_dense_algebra_in_the_order_given(mock, prior):
    survey, temperatures, betas = mock(60), [1.5e4, 8e3], [0.3, 0.1]
    scan = scan_equation_of_state(survey, prior, 0.7, temperatures, betas, step=0.05, tol=1e-7)
    nodes = np.arange(-40, 100) * 5.0
    covariance = 0.64 * np.exp(-abs(nodes[:, None] - nodes) / 100)
    for i, j in np.ndindex(2, 2):
        model = dense.thermal(0.7, temperatures[i], betas[j], nodes, 100 * survey.z)
        dual = dense.most_probable(covariance, -0.5, model, survey.values, survey.sigma)
        flux, jacobian = model(covariance @ dual - 0.5)
        chi2 = np.sum(((survey.values - flux) / survey.sigma) ** 2)
        system = np.diag(survey.sigma**2) + jacobian @ covariance @ jacobian.T
        evidence = -(chi2 + dual @ covariance @ dual + np.linalg.slogdet(2 * np.pi * system)[1]) / 2
        assert scan.reduced_chi2[i, j] == pytest.approx(chi2 / 60, rel=2e-3)
        assert scan.log_evidence[i, j] == pytest.approx(evidence, abs=0.03)


def test_one_cell_is_an_inversion(mock, prior):
    survey, options = mock(80), {"profile": "voigt", "instrument": mfinv.Instrument(7)}
    options["velocity"] = 10 * np.sin(survey.z)
    scan = scan_equation_of_state(survey, prior, 0.7, 9e3, 0.1, robust=True, **options)
    fit = mfinv.invert(survey, mfinv.Thermal(0.7, 9e3, 0.1, **options), prior, 1e-3, robust=True)
    assert scan.log_evidence.item() == pytest.approx(fit.log_evidence, abs=1e-3)
    assert len(plot.equation_of_state(scan).axes) == 4


def test_each_cell_can_have_the_papers_prior(mock):
    def papers(model):
        return mfinv.SeparablePrior(0.2, mfinv.Exponential(0.1), mean=model.estimate(survey))

    survey, model = mock(80), mfinv.Thermal(0.7, 1e4, 0.4)
    scan = scan_equation_of_state(survey, papers, 0.7, [1e4], [0, 0.4], step=0.025)
    expected = mfinv.invert(survey, model, papers(model), step=0.025).reduced_chi2
    assert scan.reduced_chi2[0, 1] == pytest.approx(expected, rel=2e-3)


def test_the_number_of_threads_changes_nothing(mock, prior):
    scans = []
    for n_threads in (1, 3):
        mfinv.set_threads(n_threads)
        scans.append(scan_equation_of_state(mock(60), prior, 0.7, TEMPERATURES[:2], BETAS))
    mfinv.set_threads(None)
    np.testing.assert_array_equal(scans[0].log_evidence, scans[1].log_evidence)


def test_unconverged_cells_are_reported(mock, prior):
    with pytest.warns(mfinv.ConvergenceWarning, match="did not converge"):
        scan = scan_equation_of_state(mock(60), prior, 0.7, [1e4], [0.2], max_steps=1)
    assert not scan.converged.any() and "1 not converged" in repr(scan)


def test_the_picture_draws_the_boundary_and_the_truth(scan):
    boundary, truth = plot.equation_of_state(scan, truth=mfinv.Thermal(0.7)).axes[0].lines
    np.testing.assert_array_equal(boundary.get_ydata(), scan.boundary)
    assert truth.get_xydata().tolist() == [[0.2, 1e4]]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"temperatures": [1e4, 0]}, "temperature must be positive"),
        ({"temperatures": []}, "at least one number"),
        ({"betas": [[0.1, 0.2]]}, "at least one number"),
        ({"betas": [np.nan]}, "betas must be finite"),
        ({"amplitude": -1}, "amplitude must be positive"),
        ({"velocity": np.zeros(7)}, "velocity has shape"),
        ({"prior": mfinv.SeparablePrior}, "the prior must be"),
        ({"prior": mfinv.Thermal(1)}, "the prior must be"),
    ],
)
def test_bad_input_is_refused(mock, prior, options, complaint):
    good = {"prior": prior, "amplitude": 0.7, "temperatures": [1e4], "betas": [0.2]}
    with pytest.raises(mfinv.InputError, match=complaint):
        scan_equation_of_state(mock(20), **good | options)
