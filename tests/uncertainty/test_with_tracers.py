import dense_errors as exact
import numpy as np
import pytest

import mfinv
from mfinv.inference import _thresholds

N_TRACERS = 24
SIGMAS = {"equal": 400.0, "unequal": np.linspace(200, 700, N_TRACERS)}
LINES = mfinv.Lines(np.random.default_rng(1).uniform(0, 36, (8, 2)), np.arange(20, 80, 6.0))


def smoothed_fit(sigma=None):
    rng = np.random.default_rng(0)
    xy, z = rng.uniform(0, 36, (5, 2)), 2.0 * np.arange(50)
    survey = mfinv.Survey.from_arrays(xy, z, np.zeros((5, 50)), 0.4, "delta")
    points = rng.uniform(0, [36, 36, 100], (N_TRACERS, 3))
    tracers = None if sigma is None else mfinv.Tracers(points, sigma, bias=3.5)
    model, prior = mfinv.Linear(mfinv.Instrument(300.0)), mfinv.ForestPrior(2.4)
    return mfinv.invert(survey, model, prior, tracers=tracers).smoothed(5.0)


@pytest.fixture(scope="module", params=SIGMAS)
def case(request):
    sigma = SIGMAS[request.param]
    expected = np.sqrt(np.diag(exact.from_operators(smoothed_fit(sigma), LINES)))
    # Errors that left the tracers out could not pass.
    assert exact.rms_ratio(smoothed_fit().errors(LINES).std, expected) > 0.08
    return sigma, expected


@pytest.mark.parametrize(
    ("method", "allowed"), [("exact", 0.003), ("local solves", 0.02), ("planes", 0.02)]
)
def test_errors_with_tracers_match_dense_algebra(case, method, allowed, monkeypatch):
    sigma, expected = case
    if method != "exact":
        monkeypatch.setattr(_thresholds, "MOST_EXACT_PIXELS", 0)
        monkeypatch.setattr(_thresholds, "N_TERMS_PROBES", 8)
    if method == "planes":
        monkeypatch.setattr(_thresholds, "PIXELS_FOR_PLANES", 0)
    errors = smoothed_fit(sigma).errors(LINES)
    assert errors.method == method
    assert exact.rms_ratio(errors.std, expected) < allowed
