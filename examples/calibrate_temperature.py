"""How often the intervals of fit_equation_of_state hold the truth, on several kinds of mock.

python examples/calibrate_temperature.py lognormal metals --rng 2
python examples/calibrate_temperature.py particle_mesh nyx --boxes boxes/ --path 4330
python examples/calibrate_temperature.py constants --boxes boxes/ --mocks 42 --rng 1
python examples/calibrate_temperature.py amplitude --path 4330
python examples/calibrate_temperature.py --quick

"constants" measures the numbers for moving gas in mfinv/analysis/eos/_calibration.py.
The other experiments test them, so give those another seed. Each takes a few minutes.
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
from paper.common import simulation

import mfinv
from mfinv import simulate
from mfinv.analysis.eos import default_amplitude, usual_prior

PIXEL = 5.0  # km/s
SMOOTHINGS = (0.0, 0.04, 0.08)  # Mpc/h: they stand in for the gas's pressure


def random_model(rng, amplitude):
    return mfinv.Thermal(amplitude, np.exp(rng.uniform(*np.log([7e3, 2e4]))), rng.uniform(0, 0.31))


def lognormal_mock(rng, path):
    """Gas drawn from the prior, four times finer than the pixels, and reaching beyond them."""
    model, prior = (
        random_model(rng, 0.7),
        mfinv.SeparablePrior(0.8, mfinv.Exponential(1), mean=-0.5),
    )
    z = np.arange(-200, path + 200, PIXEL / 4) / 100
    pixels = np.arange(0, path, PIXEL) / 100
    flux = mfinv.forward(model, z, prior.draw(mfinv.Lines([0, 0], z), rng=rng), pixels=pixels)
    return model, noisy(pixels, flux, 100, rng)


def noisy(z, flux, kms_per_mpc, rng):
    sigma, xy = mfinv.flux_noise(flux, snr=50), np.arange(2 * len(flux)).reshape(-1, 2)
    return mfinv.Survey.from_arrays(xy, z, rng.normal(flux, sigma), sigma, "flux", kms_per_mpc)


def with_metals(survey, rng):
    """One line in 600 km/s, with b from 3 to 7 km/s and a central depth from 0.1 to 2."""
    u = survey.z * survey.kms_per_mpc
    n = round(np.ptp(u) / 600)
    x = (u[:, None] - rng.choice(u, n)) / rng.uniform(3, 7, n)
    passed = np.exp(-np.exp(-(x**2)) @ np.exp(rng.uniform(*np.log([0.1, 2]), n)))
    fresh_noise = rng.normal(0, survey.sigma * np.sqrt(1 - passed**2))
    return survey.with_values(survey.values * passed + fresh_noise)


@functools.cache
def boxes(quick, folder):
    box = simulation("S", argparse.Namespace(quick=quick, boxes=folder)).box
    return [box.smoothed(length) if length else box for length in SMOOTHINGS]


def particle_mesh_mocks(arguments, rng):
    """Models, surveys of moving gas, and the smoothing of each."""
    for index in range(arguments.mocks):
        box = boxes(arguments.quick, arguments.boxes)[index % len(SMOOTHINGS)]
        model = random_model(rng, np.exp(rng.uniform(*np.log([0.25, 1.5]))))
        n_lines = round(arguments.path / (box.size[2] * box.kms_per_mpc))
        mock = simulate.observe(
            box,
            model,
            simulate.random_sightlines(box, max(n_lines, 1), rng),
            snr=np.exp(rng.uniform(*np.log([20, 100]))),
            pixel=PIXEL / box.kms_per_mpc,
            peculiar_velocities=True,
            rng=rng,
        )
        yield model, mock.survey, SMOOTHINGS[index % len(SMOOTHINGS)]


def summarise(label, models, estimates):
    pairs = [(m, e) for m, e in zip(models, estimates, strict=True) if e is not None]
    print(f"{label}: {len(pairs)} mocks")
    if not pairs:
        return
    log_pivots = [np.log(e.pivot_density) for _, e in pairs]
    rows = {
        "ln T̄": [(m.temperature, e.temperature) for m, e in pairs],
        "ln T at the pivot": [
            (m.temperature_of(at), e.temperature_at(np.exp(at)))
            for (m, e), at in zip(pairs, log_pivots, strict=True)
        ],
        "β": [(m.beta, e.beta) for m, e in pairs],
    }
    for name, row in rows.items():
        table = np.array([(truth, found.value, found.high) for truth, found in row])
        truth, value, high = (table if name == "β" else np.log(table)).T
        error, covered = value - truth, sum(truth in found for truth, found in row)
        print(
            f"  {name:<18} bias {error.mean():+.3f} ± {error.std() / len(row) ** 0.5:.3f}  "
            f"scatter {error.std():.3f}  interval ±{np.median(high - value):.3f}  "
            f"covers {covered} ({covered / len(row):.0%})",
            flush=True,
        )


def lognormal(arguments, rng):
    mocks = [lognormal_mock(rng, arguments.path) for _ in range(arguments.mocks)]
    fits = [mfinv.fit_equation_of_state(survey, amplitude=0.7) for _, survey in mocks]
    print(f"{sum(fit.converged for fit in fits)} of {len(fits)} fits converged")
    summarise("lognormal gas, peak", [model for model, _ in mocks], [fit.peak for fit in fits])


def metals(arguments, rng):
    shifts = []
    for _ in range(max(arguments.mocks // 8, 1)):
        survey = lognormal_mock(rng, arguments.path)[1]
        clean, dirty = (
            mfinv.fit_equation_of_state(each, amplitude=0.7, robust=True).peak.temperature
            for each in (survey, with_metals(survey, rng))
        )
        shifts.append(np.log([dirty.value / clean.value, clean.high / clean.value]))
    shift, error = np.array(shifts).T
    print(
        f"metal lines, {len(shift)} mocks: ln T̄ moves by {shift.mean():+.3f} on average "
        f"and {np.abs(shift).max():.3f} at most, against an interval of ±{np.median(error):.3f}; "
        f"by less than the interval in {(abs(shift) < error).sum()}"
    )


def particle_mesh(arguments, rng):
    """As on real data: robust noise, and the amplitude from the mean flux."""
    models, fits = [], []
    for model, survey, _ in particle_mesh_mocks(arguments, rng):
        models.append(model)
        fits.append(mfinv.fit_equation_of_state(survey, robust=True))
    print(f"{sum(fit.converged for fit in fits)} of {len(fits)} fits converged")
    summarise("particle-mesh gas, peak", models, [fit.peak for fit in fits])
    summarise("particle-mesh gas, calibrated", models, [fit.calibrated for fit in fits])


def constants(arguments, rng):
    rows = []
    for index, (model, survey, smoothing) in enumerate(particle_mesh_mocks(arguments, rng)):
        robust = bool(index % 2)
        fit = mfinv.fit_equation_of_state(survey, beta=0.2, robust=robust)
        found, assumed = fit.peak.temperature, fit.held.model
        log_amplitude = np.log(assumed.amplitude / model.amplitude)
        # What the true amplitude would have given: it only relabels the densities.
        error = np.log(found.value / model.temperature) - 0.4 / assumed.alpha * log_amplitude
        lever = 2 * (model.beta - 0.2) / assumed.alpha
        error += lever * np.log(model.amplitude)
        width = np.log(found.high / found.value)
        rows.append((error, lever, robust, width, log_amplitude, smoothing))
    error, lever, robust, width, log_amplitude, smoothing = np.array(rows).T
    design = np.column_stack([1 - robust, robust, lever])
    terms = np.linalg.lstsq(design, error)[0]
    left = error - design @ terms
    print("bias of ln T {:+.3f}, or {:+.3f} with robust noise".format(*terms))
    print(f"pivot optical depth {np.exp(terms[2]):.2f}")
    scatter = np.sqrt(left @ left / max(len(left) - 3, 1))
    print(f"scatter {scatter:.3f}, against the peak's interval of {np.median(width):.3f}")
    for length in np.unique(smoothing):
        print(f"  smoothed by {length:g} Mpc/h: {left[smoothing == length].mean():+.3f}")
    print(
        f"ln A from the mean flux errs by {log_amplitude.mean():+.2f} ± {log_amplitude.std():.2f}"
    )


def nyx(arguments, rng):
    """Hydrodynamic gas at redshift 3, which played no part in the calibration."""
    if not (folder := arguments.data / "nyx-z3").is_dir():
        print(f"skipped Nyx: there is no {folder}")
        return
    print("two Nyx skewers: T̄ = 12,285 K, β = 0.245")
    for name in ("tau_real", "tau_red"):
        depths = [
            np.load(folder / part / f"{name}.npy")[0, 0, ::2] for part in ("skewer", "bundle")
        ]
        survey = noisy(np.arange(512) * 21.09375 / 512, np.exp(-np.array(depths)), 113.28, rng)
        for beta in (None, 0.245):
            fit = mfinv.fit_equation_of_state(survey, amplitude=0.91, beta=beta, robust=True)
            print(f"  {name}: peak {fit.peak}, calibrated {fit.calibrated}")


def amplitude(arguments, rng):
    """The error of the amplitude that the mean flux gives, for gas of several ages. No fits."""
    shape, errors = (24, 24, 64) if arguments.quick else (64, 64, 256), []
    for redshift in (2, 3, 4.5):
        box = simulate.particle_mesh(shape, 0.1 * np.array(shape), redshift, rng=rng)
        n_lines = round(arguments.path / (box.size[2] * box.kms_per_mpc))
        row = []
        for _ in range(arguments.mocks):
            model, xy = random_model(rng, 1.0), simulate.random_sightlines(box, n_lines, rng)
            options = {"snr": None, "peculiar_velocities": True, "quantity": "optical_depth"}
            depths = simulate.observe(box, model, xy, **options).survey
            truth = mfinv.models.amplitude_for(depths.values, mean_flux=rng.uniform(0.6, 0.9))
            survey = depths.with_values(truth * depths.values)
            row.append(np.log(default_amplitude(survey, usual_prior(survey), 0.2) / truth))
        print(f"gas at redshift {redshift}: ln A errs by {np.mean(row):+.2f} ± {np.std(row):.2f}")
        errors += row
    print(f"all: rms {np.sqrt(np.mean(np.square(errors))):.2f}")


def main():
    known = {f.__name__: f for f in (lognormal, metals, particle_mesh, nyx, amplitude, constants)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(known)}")
    parser.add_argument("--mocks", type=int, default=50)
    parser.add_argument("--path", type=float, default=8660, help="of each mock, in km/s")
    parser.add_argument("--rng", type=int, default=0)
    parser.add_argument("--boxes", type=Path, help="folder in which to keep the boxes for reuse")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--quick", action="store_true", help="one short mock of each kind")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(known):
        parser.error(f"there is no experiment {unknown.pop()}")
    if arguments.quick:
        arguments.mocks, arguments.path = 1, 2200
    warnings.simplefilter("ignore", mfinv.ConvergenceWarning)  # they are counted instead
    for name in arguments.experiments or list(known)[:-1]:
        known[name](arguments, np.random.default_rng(arguments.rng))


if __name__ == "__main__":
    main()
