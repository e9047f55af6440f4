import pytest

from mfinv.inference.uncertainty import _errors, _linearised


@pytest.fixture
def as_if_large(monkeypatch):
    """Send a survey small enough for dense algebra down the paths that large ones take."""
    monkeypatch.setattr(_linearised, "LARGEST_BLOCK", 0)
    monkeypatch.setattr(_errors, "_N_PROBES", 16)
    monkeypatch.setattr(_errors, "_N_DEAR_PROBES", 3)
    monkeypatch.setattr(_errors, "_N_SAMPLES", 201)


@pytest.fixture(params=["small", "large"])
def either_size(request):
    if request.param == "large":
        request.getfixturevalue("as_if_large")
    return request.param
