"""How well one spectrum's continuum and damped lines are found, in particle-mesh forests.

python examples/calibrate_spectra.py
python examples/calibrate_spectra.py --quick
"""

import argparse
import time
import warnings

import numpy as np
from scipy.ndimage import gaussian_filter1d

import mfinv
from mfinv import simulate
from mfinv.continuum import damped_transmission, find_troughs, fit_continuum
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT

STEP = 5.0  # km/s
REDSHIFTS = (2.3, 3.0, 3.7, 4.5)
SPECTROGRAPHS = (
    (7, 5, 50),
    (7, 5, 8),
    (50, 20, 20),
    (150, 70, 10),
    (150, 70, 3),
)  # FWHM, pixel, S/N
COLUMNS = (19.8, 20.3, 21.0)
# Rest wavelength, height and σ of the emission lines, in Å and in units of the continuum.
EMISSION = (
    (1033, 0.4, 7),
    (1071, 0.07, 7),
    (1123, 0.07, 8),
    (1176, 0.05, 5),
    (1216, 1, 18),
    (1216, 1.8, 4),
    (1240, 0.5, 6),
)


def skewers(redshift, quick, rng):
    """Optical depths of moving gas, scaled to the usual mean flux."""
    shape = (16, 16, 64) if quick else (48, 48, 256)
    box = simulate.particle_mesh(shape, 0.125 * np.array(shape), redshift, rng=rng)
    xy = simulate.random_sightlines(box, 300, rng)
    options = {"snr": None, "peculiar_velocities": True, "quantity": "optical_depth"}
    mock = simulate.observe(box, mfinv.Thermal(1.0), xy, pixel=STEP / box.kms_per_mpc, **options)
    depths, mean = mock.survey.values, float(mfinv.io.becker_mean_flux(redshift))
    return mfinv.models.amplitude_for(depths, mean_flux=mean) * depths.reshape(len(xy), -1)


def quasar(depths, redshift, rng):
    """Observed and rest wavelengths, transmission and continuum."""
    rest = 1000 * np.exp(np.arange(0, 72_000, STEP) / SPEED_OF_LIGHT)
    rows = rng.permutation(depths)[: len(rest) // depths.shape[1] + 1]
    depth = np.concatenate([np.roll(row, rng.integers(len(row))) for row in rows])[: len(rest)]
    passed = np.exp(-depth * (rest / 1115) ** 4 * (rest < LYMAN_ALPHA))
    continuum = (rest / 1100) ** rng.normal(-1.5, 0.6)
    continuum *= 1 + 0.02 * np.sin(rest / rng.uniform(3, 7))  # errors of calibration
    for centre, height, width in EMISSION:
        x = (rest - centre) / (width * rng.lognormal(0, 0.2))
        continuum += height * rng.lognormal(0, 0.4) * np.exp(-(x**2) / 2)
    return rest * LYMAN_ALPHA * (1 + redshift) / 1115, rest, passed, continuum


def pixels(values, fwhm, pixel):
    each = round(pixel / STEP)
    blurred = gaussian_filter1d(values, fwhm / 2.355 / STEP)
    return blurred[: len(values) // each * each].reshape(-1, each).mean(axis=1)


def trial(mock, fwhm, pixel, snr, rng):
    """The continuum's mean square error; false troughs and the search's time; errors of log N."""
    wavelength, rest, passed, continuum = mock
    at, truth = pixels(wavelength, fwhm, pixel), pixels(continuum, fwhm, pixel)
    forest = np.abs(pixels(rest, fwhm, pixel) - 1112.5) < 72.5
    flux = rng.normal(pixels(passed * continuum, fwhm, pixel), 1 / snr)
    error = np.mean((fit_continuum(at, flux, 1 / snr) / truth - 1)[forest] ** 2)

    def search(flux):
        return find_troughs(
            at[forest], rng.normal(pixels(flux, fwhm, pixel), 1 / snr)[forest], 1 / snr
        )

    start = time.process_time()
    results = [error, len(search(passed)), time.process_time() - start]
    for column in COLUMNS:
        redshift = rng.uniform(*np.quantile(at[forest], [0.1, 0.9])) / LYMAN_ALPHA - 1
        found = search(passed * damped_transmission(wavelength, redshift, column))
        near = [trough.log_column for trough in found if abs(trough.redshift - redshift) < 0.01]
        results.append(near[0] - column if near else np.nan)
    return results


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--mocks", type=int, default=20)
    parser.add_argument("--rng", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="one mock, from a small box")
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.rng)
    warnings.filterwarnings("ignore", "above redshift")  # the table shows by how much
    print(f"redshift FWHM S/N  continuum  false  search  found (error of log N) at {COLUMNS}")
    for redshift in REDSHIFTS[: 1 if arguments.quick else None]:
        depths = skewers(redshift, arguments.quick, rng)
        mocks = [
            quasar(depths, redshift, rng) for _ in range(1 if arguments.quick else arguments.mocks)
        ]
        for fwhm, pixel, snr in SPECTROGRAPHS:
            error, false, seconds, *columns = np.transpose(
                [trial(mock, fwhm, pixel, snr, rng) for mock in mocks]
            )
            found = [errors[np.isfinite(errors)] for errors in columns]
            print(
                f"{redshift:8} {fwhm:4} {snr:3} {error.mean() ** 0.5:10.1%} {false.sum():6.0f} "
                f"{1e3 * np.median(seconds):4.1f} ms",
                *(
                    f"{len(each):3} ({np.median(each) if len(each) else np.nan:+.2f})"
                    for each in found
                ),
                flush=True,
            )


if __name__ == "__main__":
    main()
