"""The mock surveys of the benchmarks, in any size."""

import dataclasses
from dataclasses import dataclass

import numpy as np

import mfinv
from mfinv.priors.forest import linear_power
from mfinv.sky import SkyFrame

_BIAS = -0.13


@dataclass(frozen=True)
class Setup:
    model: object
    prior: object
    tol: float
    separation: float  # between sightlines, in Mpc/h
    pixel: float
    voxel: float
    continuum: tuple[float, ...] = ()  # the rms of each term that a sightline's continuum has
    frame: SkyFrame | None = None
    field: str = "log_density"  # the one that is mapped

    def stated(self, survey):
        """The survey with its sky and its continuum's terms."""
        terms = [self.continuum] if self.continuum else None
        survey = survey.with_continuum_sigma(terms, len(self.continuum) - 1)
        return dataclasses.replace(survey, frame=self.frame)


SETUPS = {
    # The SDSS Stripe 82 map (Ravoux et al. 2020): noisy, ragged, and linear.
    "stripe82": Setup(
        mfinv.Linear(),
        mfinv.SeparablePrior(0.1, mfinv.Gaussian(13.0), mfinv.Gaussian(13.0)),
        tol=1e-3,
        separation=15.0,
        pixel=0.65,
        voxel=4.0,
    ),
    # Pichon et al. 2001, §5.2.2: lengths of two pixels and of one and a half separations.
    "paper": Setup(
        mfinv.LowResolution(0.22, 1.7),
        mfinv.SeparablePrior(1.0, mfinv.Exponential(0.8), mfinv.Exponential(1.8)),
        tol=1e-6,
        separation=1.2,
        pixel=0.4,
        voxel=0.6,
    ),
}
# The same sightlines under the forest's own prior, to the tolerance of mfinv map.
SETUPS["forest"] = _FOREST = dataclasses.replace(
    SETUPS["stripe82"],
    model=mfinv.Linear(mfinv.Instrument(fwhm=150.0, pixel_width=69.0)),
    prior=mfinv.ForestPrior(2.4),
    tol=1e-4,
)
_SKY = SkyFrame.around(180.0, 30.0, 2.4)
# On the curved sky, with the free mean and slope of picca's deltas or the terms of raw spectra.
SETUPS["picca"] = dataclasses.replace(_FOREST, continuum=(np.inf, np.inf), frame=_SKY)
SETUPS["raw"] = dataclasses.replace(_FOREST, continuum=(np.inf, np.inf, *[0.02] * 6), frame=_SKY)


def cdm_power(k):
    """Planck's linear spectrum at redshift 2.4, with the forest's bias and a window of 1 Mpc/h."""
    return _BIAS**2 * linear_power(k, 2.4) * np.exp(-(k**2))


# The same sightlines under a spectrum whose correlations are never cut off: on a plane, in
# redshift space on the curved sky, and constrained at a few hundred points such as galaxies.
SETUPS["cdm"] = _CDM = dataclasses.replace(
    _FOREST, model=mfinv.Linear(), prior=mfinv.PowerSpectrumPrior(cdm_power, 0.97 / _BIAS)
)
SETUPS["kaiser"] = dataclasses.replace(
    _CDM, prior=mfinv.PowerSpectrumPrior(cdm_power, 0.97 / _BIAS, kaiser=1.4), frame=_SKY
)
_GALAXIES = np.random.default_rng(0).uniform(0, 300, (300, 3))
SETUPS["constrained"] = dataclasses.replace(
    _CDM, prior=mfinv.ConstrainedPrior(_CDM.prior, _GALAXIES, np.full(300, -0.1), 0.1)
)
for _name in ("forest", "cdm"):
    SETUPS[f"{_name}_velocity"] = dataclasses.replace(SETUPS[_name], field="velocity")
DEFAULT_PIXELS = dict.fromkeys(SETUPS, 389) | {"paper": 512}
DEFAULT_SNR = dict.fromkeys(SETUPS, 2.5) | {"paper": 25.0}


def mock_survey(name, n_sightlines, n_pixels, snr):
    """Sightlines at random in a square, with ``n_pixels`` each on average."""
    setup, rng = SETUPS[name], np.random.default_rng(0)
    xy = rng.uniform(0, setup.separation * n_sightlines**0.5, (n_sightlines, 2))
    if name == "paper":
        z = setup.pixel * np.arange(n_pixels)
        return mfinv.simulate.mock_sightlines(
            setup.prior, setup.model, xy, z, snr=snr, rng=rng
        ).survey
    depth = 3.3 * n_pixels * setup.pixel
    near, step = nearest_z(name), 3.0 if name == "stripe82" else setup.pixel
    xy -= centre_of(name, n_sightlines)
    nodes = near + np.arange(-step, depth + 2 * step, step)
    field = setup.prior.draw(mfinv.Lines(xy, nodes, setup.frame), rng=rng)
    lengths = (n_pixels * rng.uniform(0.4, 1.6, n_sightlines)).round().clip(1).astype(int)
    starts = near + rng.uniform(0, depth - lengths * setup.pixel)
    z = [start + setup.pixel * np.arange(n) for start, n in zip(starts, lengths, strict=True)]
    # As in the real sample, where a tenth of the pixels have σ below 0.14 and a tenth above 1.1.
    sigma = (rng.lognormal(0, 0.8, n_sightlines) / snr).clip(0.25 / snr)
    values = [
        np.interp(row, nodes, truth) + noise * rng.standard_normal(len(row))
        for row, truth, noise in zip(z, field, sigma, strict=True)
    ]
    return setup.stated(mfinv.Survey.from_arrays(xy, z, values, sigma[:, None], "delta"))


def nearest_z(name):
    frame = SETUPS[name].frame
    return 0.0 if frame is None else float(frame.z(2.1))


def centre_of(name, n_sightlines):
    """How far the square is moved, so that on the sky it lies about the frame's centre."""
    setup = SETUPS[name]
    return 0.0 if setup.frame is None else setup.separation * n_sightlines**0.5 / 2


def grid_of(name, n_sightlines, farthest_z):
    setup, near = SETUPS[name], nearest_z(name)
    size = np.array([setup.separation * n_sightlines**0.5] * 2 + [farthest_z - near])
    corner = [-centre_of(name, n_sightlines)] * 2 + [near]
    return mfinv.Grid.of_cells(np.ceil(size / setup.voxel).astype(int).tolist(), size, corner)
