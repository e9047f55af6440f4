import numpy as np
import pytest

import mfinv
from mfinv.models import Amplitude, amplitude_for, as_optical_depth, optical_depth_noise

PRIOR = mfinv.SeparablePrior(0.9, mfinv.Exponential(1), mean=-0.4)


def test_the_amplitude_for_a_mean_depth_is_the_lognormal_moment():
    expected = 0.2 / np.exp(1.6 * -0.4 + (1.6 * 0.9) ** 2 / 2)
    assert amplitude_for(PRIOR, mean_optical_depth=0.2, alpha=1.6) == pytest.approx(expected)


@pytest.mark.parametrize("mean_flux", [0.1, 0.8, 0.99])
def test_the_amplitude_gives_lognormal_gas_its_mean_flux(mean_flux):
    gas = np.random.default_rng(0).normal(-0.4, 0.9, 400_000)
    flux = np.exp(-amplitude_for(PRIOR, mean_flux=mean_flux) * np.exp(1.7 * gas))
    assert flux.mean() == pytest.approx(mean_flux, abs=1e-3)


def test_the_amplitude_gives_broadened_spectra_their_mean_flux():
    z, gas = np.arange(300) * 0.1, np.random.default_rng(0).normal(size=(2, 300))
    unit = mfinv.forward(mfinv.Thermal(1), z, gas, quantity="optical_depth")
    model = mfinv.Thermal(amplitude_for(unit, mean_flux=0.7))
    assert mfinv.forward(model, z, gas).mean() == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("gas", "target", "complaint"),
    [
        (PRIOR, {}, "either"),
        (PRIOR, {"mean_flux": 0.5, "mean_optical_depth": 1}, "either"),
        (PRIOR, {"mean_flux": 1.01}, "between 0 and 1"),
        (PRIOR, {"mean_optical_depth": 0}, "positive"),
        ([0, 1], {"mean_flux": 0.4}, "between 0.5 and 1"),
        ([-1, 1], {"mean_flux": 0.4}, "not negative"),
        (mfinv.SeparablePrior(np.ones(9), PRIOR.along), {"mean_flux": 0.4}, "one number"),
    ],
)
def test_an_impossible_mean_is_refused(gas, target, complaint):
    with pytest.raises(mfinv.InputError, match=complaint):
        amplitude_for(gas, **target)


@pytest.mark.parametrize("kind", [mfinv.LowResolution, mfinv.Thermal])
def test_the_amplitude_follows_the_redshift_and_survives_saving(kind, tmp_path):
    frame, redshift = mfinv.SkyFrame.around(10, 10, 2.5), np.linspace(2.45, 2.55, 50)
    model, z = kind(Amplitude(0.3, 2.0)), frame.z(redshift)
    flux = mfinv.forward(model, z, 0 * z, frame=frame)
    np.testing.assert_allclose(-np.log(flux), 0.3 * ((1 + redshift) / 3) ** 4.5, rtol=1e-4)
    survey = mfinv.Survey.from_arrays([0, 0], z, flux, 0.05, frame=frame)
    mfinv.invert(survey, model, PRIOR, 1e-2).save(tmp_path / "fit.h5")
    assert mfinv.load(tmp_path / "fit.h5").model.amplitude == Amplitude(0.3, 2.0, 4.5)
    with pytest.raises(mfinv.InputError, match="knows its redshifts"):
        mfinv.forward(model, z, 0 * z)
    with pytest.raises(mfinv.InputError, match="one positive number at each redshift"):
        mfinv.forward(kind(lambda redshift: redshift - 2.5), z, 0 * z, frame=frame)


def test_the_noise_laws_are_the_papers():
    depth = np.array([0, 0.5, 3, 12])
    expected = np.sqrt(1 / 25**2 + 0.05**2 * np.exp(2 * depth))
    np.testing.assert_allclose(optical_depth_noise(depth, 25, 0.05), expected)
    np.testing.assert_allclose(mfinv.flux_noise(np.exp(-depth), 25, 0.05), expected / np.exp(depth))
    assert np.isfinite(optical_depth_noise(1e9, 25) ** 2)


def test_flux_becomes_optical_depth_less_its_saturated_pixels():
    flux = np.array([1.02, 0.5, 0.02, -0.01, 0.1])
    survey = as_optical_depth(mfinv.Survey.from_arrays([0, 0], range(5), flux, 0.01))
    assert survey.quantity == "optical_depth" and survey.z.tolist() == [0, 1, 4]
    np.testing.assert_allclose(survey.values, -np.log([1.02, 0.5, 0.1]))
    np.testing.assert_allclose(survey.sigma, [0.01 / 1.02, 0.02, 0.1])
    assert as_optical_depth(survey) is survey and survey.notes[-1].endswith("dropped: 2")
    with pytest.raises(mfinv.InputError, match="must be flux"):
        as_optical_depth(survey.with_values(quantity="delta"))
    with pytest.raises(mfinv.InputError, match="within 3 sigma of zero"):
        as_optical_depth(survey.with_values(0.01, 0.01, "flux"))


def test_the_estimate_is_the_papers_prior_mean_and_stays_finite():
    flux = np.exp(-0.7 * np.array([0.5, 2.0]) ** 1.72)
    survey = mfinv.Survey.from_arrays([0, 0], range(4), [*flux, 1.1, -0.1], 0.01)
    estimate = mfinv.Thermal(0.7, beta=0.2).estimate(survey)
    np.testing.assert_allclose(np.exp(estimate[:2]), [0.5, 2.0])
    assert -5 < estimate[2] < estimate[0] and estimate[1] < estimate[3] < 5
