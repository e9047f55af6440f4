import numpy as np
import pytest
from mock_archive import observe, write_catalogue, write_desi


@pytest.fixture
def mock():
    return observe(4, 10, redshifts=(2.5, 2.8), side=1.0)


@pytest.fixture
def says():
    """Whether a survey's notes hold some words."""
    return lambda survey, text: any(text in note for note in survey.notes)


@pytest.fixture
def desi(mock, tmp_path):
    """A coadd of the mock, and its catalogue."""
    coadd = write_desi(tmp_path / "coadd-0-1.fits", mock, np.arange(4))
    return coadd, write_catalogue(tmp_path / "catalogue.fits", mock, "TARGETID")
