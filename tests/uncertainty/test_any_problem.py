"""Errors, samples and evidence, crossed with models and priors."""

import dense_errors as exact
import numpy as np
import pylops
import pytest

import mfinv
from mfinv.inference import _thresholds
from mfinv.inference.uncertainty import _evidence

XY, Z = np.array([[0, 0], [1.5, 0], [0.5, 2]]), np.arange(60) * 0.1
TARGET = mfinv.Lines([[0, 0], [1, 1]], np.arange(-0.2, 6.5, 0.25))
CORRELATED = mfinv.SeparablePrior(0.7, mfinv.Exponential(0.8), mfinv.Exponential(3.0), mean=-0.2)
INDEPENDENT = mfinv.SeparablePrior(0.7, mfinv.Matern(0.6))
SPECTRUM = mfinv.PowerSpectrumPrior(lambda k: 3 * np.exp(-(k**2) / 4) * k / (0.3 + k), 0.5)
CONSTRAINED = mfinv.ConstrainedPrior(CORRELATED, [[1, 1, 2], [1, 0.5, 4]], [1.0, -1.0], 0.1)


class Boxcar:
    """A user's model, whose Jacobian is none of mfinv's operators."""

    def needs(self, survey):
        return mfinv.models.Needs(step=0.1, padding=0.3)

    def bind(self, survey, nodes):
        block = np.maximum(0.25 - abs(Z[:, None] - nodes), 0)
        jacobian = pylops.MatrixMult(np.kron(np.eye(len(XY)), block))
        return lambda fields: mfinv.models.Linearisation(jacobian.matvec(fields.ravel()), jacobian)


CASES = {
    "thermal": (mfinv.Thermal(0.3, 1e4, 0.2), CORRELATED, "log_density"),
    "independent": (mfinv.Thermal(0.3, 1e4, 0.2), INDEPENDENT, "log_density"),
    "instrument": (mfinv.Linear(mfinv.Instrument(fwhm=40)), CORRELATED, "log_density"),
    "own model": (Boxcar(), CORRELATED, "log_density"),
    "spectrum": (mfinv.LowResolution(0.3), SPECTRUM, "log_density"),
    "constrained": (mfinv.LowResolution(0.3), CONSTRAINED, "log_density"),
    "inferred velocity": (mfinv.Linear(), SPECTRUM, "velocity"),
    "floating velocity": (mfinv.Thermal(0.3, 1e4, 0.2, "floating"), SPECTRUM, "velocity"),
    "strong velocity": (mfinv.Thermal(0.3, 1e4, 0.2, "strong"), SPECTRUM, "velocity"),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model, prior, field = CASES[request.param]
    flux = 0.7 + 0.15 * np.sin(2 * Z + XY[:, :1])
    posterior = mfinv.invert(mfinv.Survey.from_arrays(XY, Z, flux, 0.05), model, prior, 1e-4)
    return posterior, field, exact.from_operators(posterior, TARGET, field)


def afresh(posterior):
    return mfinv.Posterior(posterior._problem, posterior._fit)


def test_std(case, either_size, monkeypatch):
    posterior, field, expected = case
    if either_size == "large" and len(posterior._problem.fields) > 1:
        monkeypatch.setattr(
            _thresholds, "COSTLY_HALOS", (50,)
        )  # a velocity needs a wide one: save the search
    errors = afresh(posterior)._errors(TARGET, field)
    allowed = 1.5 * errors.relative_error if errors.method == "samples" else 0.01
    assert exact.rms_ratio(errors.std, np.sqrt(np.diag(expected))) < allowed


def test_samples(case):
    posterior, field, expected = case
    # A few modes make up a velocity, so a perfect sampler passes 1.4 one time in seven. A real
    # fault adds in proportion to the number of samples, which makes both limits equally strict.
    n_samples, limit = (2000, 3.0) if field == "velocity" else (400, 1.4)
    assert exact.sampling_chi2(posterior.sample(TARGET, n_samples, 0, field), expected) < limit


def test_covariance(case):
    posterior, field, expected = case
    column = posterior.covariance(TARGET, field).matvec(np.eye(len(expected))[40])
    np.testing.assert_allclose(column, expected[40], atol=2e-3 * expected[40, 40])


def test_determinant(case, monkeypatch):
    monkeypatch.setattr(_thresholds, "MOST_PROBES", 24)
    laplace = case[0]._laplace
    expected = np.linalg.slogdet(exact.matrix_of(laplace.system.operator))[1]
    assert _evidence.exact_log_determinant(laplace) == pytest.approx(expected, abs=1e-2)
    estimate, error = _evidence.estimate_log_determinant(laplace)
    assert estimate == pytest.approx(expected, abs=4 * error + 0.02)


def test_temperature():
    model, prior, _ = CASES["thermal"]
    posterior = mfinv.forecast(XY, Z, 0.02, model, prior)
    scatter = posterior.sample(TARGET, 2000, 0, "temperature").std(axis=0)
    assert exact.rms_ratio(posterior.std(TARGET, "temperature"), scatter) < 0.05


def test_sky_frame_uses_chords(either_size):
    frame = mfinv.SkyFrame.around([150.0], [60.0], 2.3)
    xy, z = np.array([[2000.0, 1500], [2003, 1500], [2001, 1504]]), np.arange(20.0)
    target = mfinv.Lines([[2002, 1502], [2000, 1500]], np.arange(30) / 1.5, frame)
    posterior = mfinv.forecast(xy, z, 0.1, mfinv.Linear(), CORRELATED, frame=frame)
    expected = np.sqrt(np.diag(exact.from_operators(posterior, target)))
    assert exact.rms_ratio(posterior.errors(target).std, expected) < 5e-3
