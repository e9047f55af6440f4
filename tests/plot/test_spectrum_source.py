import numpy as np
import pytest

import mfinv
from mfinv.continuum import Trough

WAVELENGTH = np.arange(4000, 4060, 0.2)


@pytest.fixture(scope="module")
def fit():
    flux = 0.9 + 0.05 * np.sin(WAVELENGTH)
    flux[200] = 0
    survey = mfinv.read(mfinv.io.Spectrum(WAVELENGTH, flux, 0.01), wavelength=(4020, 4050))
    prior = mfinv.SeparablePrior(1, mfinv.Exponential(1), mean=-1)
    return mfinv.invert(survey, mfinv.Thermal(0.4, 3e4), prior, 1e-2, robust=True)


def test_pixels_set_aside_are_marked_on_the_density(fit):
    marks = mfinv.plot.spectrum(fit).axes[-1].lines[-1]
    np.testing.assert_allclose(marks.get_xydata(), [[4040, fit.on_pixels()[fit.outliers][0]]])


def test_the_source_is_drawn_with_its_continuum_and_a_trough_beside_the_fit(fit):
    source = mfinv.io.Spectrum(WAVELENGTH, WAVELENGTH, 1, continuum=2 * WAVELENGTH)
    trough = Trough(4015, 400, is_damped=True)
    top = mfinv.plot.spectrum(fit, source=source, troughs=[trough]).axes[0]
    (at, flux), (_, continuum), (_, model) = (line.get_data() for line in top.lines)
    assert 4008 < at[0] < 4010 and at[-1] == pytest.approx(4050, abs=0.21)
    np.testing.assert_allclose([flux, continuum], [at, 2 * at])
    np.testing.assert_allclose(model, 2 * at * trough.transmission(at))
