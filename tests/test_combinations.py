"""Every model, with every prior, gives every output or says why not."""

import warnings

import numpy as np
import pytest
import surveys

import mfinv
from mfinv import Instrument, Linear, LowResolution, Thermal

SEPARABLE, COVARIANCE = surveys.priors("matern", sigma=0.5)
SPECTRUM = mfinv.PowerSpectrumPrior(lambda k: 4 * np.exp(-(k**2) / 2) / (1 + k**2), 0.3)
POINTS = {"points": [[4, 4, 4], [6, 2, 1]], "values": [0.4, -0.2], "sigma": 0.2}
PRIORS = {
    "separable": SEPARABLE,
    "independent": mfinv.SeparablePrior(0.5, mfinv.Exponential(2.0)),
    "varying": mfinv.SeparablePrior(
        np.linspace(0.3, 0.7, 40), mfinv.Gaussian(1.0), mfinv.Exponential(3.0), np.arange(40) / 99
    ),
    "spectrum": SPECTRUM,
    "constrained separable": mfinv.ConstrainedPrior(SEPARABLE, **POINTS),
    "constrained spectrum": mfinv.ConstrainedPrior(SPECTRUM, **POINTS),
}
MODELS = {
    "linear": Linear(),
    "linear, blurred": Linear(Instrument(fwhm=100.0)),
    "low resolution": LowResolution(0.4),
    "low resolution, blurred": LowResolution(0.4, instrument=Instrument(pixel_width=80.0)),
    "thermal": Thermal(0.4, 2e5, profile="voigt", instrument=Instrument(fwhm=30.0)),
    "given velocity": Thermal(0.4, 2e5, velocity=np.linspace(-20, 20, 40)),
    "strong": Thermal(0.4, 2e5, velocity="strong"),
    "floating": Thermal(0.4, 2e5, velocity="floating"),
}
FLUX = surveys.flux("lattice", COVARIANCE, np.random.default_rng(0), n_sightlines=2)
SURVEY = FLUX.where(FLUX.z < 8).with_values(sigma=0.1)
GRID = mfinv.Grid([SURVEY.xy[0, 0], 5.0], [SURVEY.xy[0, 1]], [1.0, 3.3, 6.0])


def check_field(posterior, field):
    mean, std = posterior.mean(GRID, field), posterior.std(GRID, field)
    samples = posterior.sample(GRID, 120, rng=0, field=field)
    assert (std > 0).all()
    assert abs((samples.mean(axis=0) - mean) / std).max() < 0.35
    np.testing.assert_allclose(samples.std(axis=0), std, rtol=0.25)
    at_pixels = posterior.mean(posterior.survey.points, field)
    assert abs(posterior.on_pixels(field) - at_pixels).max() < 0.05 * abs(at_pixels).max()
    if field == "temperature":
        with pytest.raises(mfinv.InputError, match="not linear"):
            posterior.covariance(GRID, field)
        return
    variances = np.diag(posterior.covariance(GRID, field).todense())
    np.testing.assert_allclose(variances**0.5, std.ravel(), rtol=0.02)
    assert posterior.resolution(GRID, field).shape[0] == GRID.size


@pytest.mark.parametrize("prior_name", PRIORS)
@pytest.mark.parametrize("model_name", MODELS)
def test_it_works_or_says_why_not(model_name, prior_name, tmp_path):
    model, prior = MODELS[model_name], PRIORS[prior_name]
    has_velocity, fits_velocity = "spectrum" in prior_name, model_name in ("strong", "floating")
    if fits_velocity and not has_velocity:
        with pytest.raises(mfinv.InputError, match="use PowerSpectrumPrior"):
            mfinv.invert(SURVEY, model, prior)
        return
    survey = SURVEY
    if isinstance(model, Linear):
        survey = SURVEY.with_values(SURVEY.values - 0.6, quantity="delta")
    else:
        with pytest.raises(mfinv.InputError, match="quantity is delta"):
            mfinv.invert(SURVEY.with_values(quantity="delta"), model, prior)

    fitted = mfinv.invert(survey, model, prior, robust=prior_name == "varying")
    fitted.save(tmp_path / "fit.h5")
    posterior = mfinv.load(tmp_path / "fit.h5")
    np.testing.assert_allclose(posterior.mean(GRID), fitted.mean(GRID), atol=1e-9)
    assert posterior.log_evidence == pytest.approx(fitted.log_evidence)
    assert posterior.whitened_residuals.shape == (survey.n_pixels,)
    assert " at 0x" not in f"{posterior} {posterior.model} {posterior.prior}"

    refusals = {
        "log_density": None,
        "velocity": None if has_velocity else "use PowerSpectrumPrior",
        "temperature": None if isinstance(model, Thermal) else "only the Thermal model",
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mfinv.MfinvWarning)
        for field, refusal in refusals.items():
            if refusal is None:
                check_field(posterior, field)
                continue
            for output in ("mean", "std", "sample", "covariance", "resolution"):
                with pytest.raises(mfinv.InputError, match=refusal):
                    getattr(posterior, output)(GRID, field=field)
    assert any("too small" in str(warning.message) for warning in caught) == fits_velocity
