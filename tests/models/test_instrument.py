import dataclasses

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

import mfinv
from mfinv import Instrument
from mfinv.models import bind
from mfinv.operators import check_adjoint, check_jacobian

FINE = np.arange(5000) * 0.002  # 0.2 km/s apart
MODELS = [mfinv.Linear(), mfinv.LowResolution(0.6), mfinv.Thermal(0.6)]


def gas(z):
    return np.sin(2 * np.pi * 0.3 * z) + 0.8 * np.cos(2 * np.pi * 1.1 * z)


def blurred(sharp, instrument):
    if instrument.fwhm:
        sharp = gaussian_filter1d(sharp, instrument.fwhm / 2.35482 / 0.2, mode="wrap", truncate=6)
    return uniform_filter1d(sharp, max(round(instrument.pixel_width / 0.2), 1), mode="wrap")


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("widths", [(7, 0), (0, 25), (60, 35), (2, 1)], ids=str)
@pytest.mark.parametrize("quantity", ["flux", "optical_depth"])
def test_every_model_is_blurred_as_by_brute_force(model, widths, quantity):
    instrument, chosen = Instrument(*widths), np.random.default_rng(0).random(5000) < 0.02
    expected = blurred(mfinv.forward(model, FINE, gas(FINE), periodic=True), instrument)[chosen]
    found = mfinv.forward(
        dataclasses.replace(model, instrument=instrument),
        FINE[::5],
        gas(FINE[::5]),
        pixels=FINE[chosen],
        periodic=True,
        quantity=quantity,
    )
    if quantity == "optical_depth" and not isinstance(model, mfinv.Linear):
        found = np.exp(-found)  # it is the flux that is averaged
    np.testing.assert_allclose(found, expected, atol=3e-4)


@pytest.mark.parametrize("model", MODELS[:2], ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("quantity", ["flux", "optical_depth"])
def test_the_blurred_jacobian_matches_finite_differences(model, quantity):
    rng = np.random.default_rng(1)
    z = [np.sort(rng.uniform(0, 3, n)) for n in (30, 5)]
    survey = mfinv.Survey.from_arrays([[0, 0], [1, 0]], z, z, 1, quantity)
    nodes = np.arange(-1, 4, 0.05)
    forward = bind(dataclasses.replace(model, instrument=Instrument(20, 10)), survey, nodes)
    at = gas(nodes + np.array([[[0], [1]]]))
    check_jacobian(lambda fields: forward(fields).prediction, forward(at).jacobian, at)
    check_adjoint(forward(at).jacobian)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_fit_that_knows_the_instrument_undoes_its_blur(model):
    observing, z = dataclasses.replace(model, instrument=Instrument(40, 10)), FINE[::50]
    flux = mfinv.forward(observing, FINE[::5], gas(FINE[::5]), pixels=z, periodic=True)
    survey = mfinv.Survey.from_arrays([0, 0], z, flux, 0.002)
    prior = mfinv.SeparablePrior(1, mfinv.Gaussian(0.25))
    knowing, ignoring = (
        np.std(mfinv.invert(survey, each, prior, 1e-4).on_pixels() - gas(z))
        for each in (observing, model)
    )
    assert knowing < 0.06 and ignoring > 4 * knowing


def test_resolving_power_and_bad_widths():
    assert Instrument.from_resolving_power(45_000).fwhm == pytest.approx(6.662, abs=1e-3)
    with pytest.raises(mfinv.InputError, match="fwhm must not be negative"):
        Instrument(-1)
