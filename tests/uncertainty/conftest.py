import pytest

from mfinv.inference import _thresholds


@pytest.fixture
def as_if_large(monkeypatch):
    """Send a survey small enough for dense algebra down the paths that large ones take."""
    monkeypatch.setattr(_thresholds, "MOST_EXACT_PIXELS", 0)
    monkeypatch.setattr(_thresholds, "N_PROBES", 16)
    monkeypatch.setattr(_thresholds, "N_COSTLY_PROBES", 3)
    monkeypatch.setattr(_thresholds, "N_SAMPLES", 201)


@pytest.fixture(params=["small", "large"])
def either_size(request):
    if request.param == "large":
        request.getfixturevalue("as_if_large")
    return request.param
