"""Measure the built-in calibration of fit_equation_of_state, and test its intervals on mocks.

python examples/calibrate_temperature.py hydro nyx --cache fits/
python examples/calibrate_temperature.py own_skewers real
python examples/calibrate_temperature.py lognormal metals --rng 2
python examples/calibrate_temperature.py particle_mesh --boxes boxes/ --path 4330
python examples/calibrate_temperature.py amplitude --path 4330
python examples/calibrate_temperature.py --quick

"hydro", which runs "painted" first, measures the numbers in mfinv/analysis/eos/_calibration.py,
on skewers through RAMSES (Teyssier 2002). The other experiments test them. Each takes minutes.
"""

import argparse
import functools
import itertools
import warnings
from pathlib import Path

import numpy as np
from paper.common import simulation

import mfinv
from mfinv import simulate
from mfinv.analysis.eos import Calibration, Estimate, _calibration, default_amplitude, usual_prior
from mfinv.analysis.eos._defaults import noise_in_5_kms

PIXEL = 5.0  # km/s
SMOOTHINGS = (0.0, 0.04, 0.08)  # Mpc/h: they stand in for the gas's pressure
HISTORIES = {"cool": 499, "hot": 404, "flat": 502}  # and the first seed of their noise
QUASARS = (("B1122-168", 2.2, 6.0), ("q0002m422", 2.6, 6.6), ("HE0940-1050", 2.8, 6.0))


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


def noisy(z, flux, kms_per_mpc, rng, snr=50):
    sigma, xy = mfinv.flux_noise(flux, snr, 0.5 / snr), np.arange(2 * len(flux)).reshape(-1, 2)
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
    """Models, and surveys of moving gas."""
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
        yield model, mock.survey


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
    for model, survey in particle_mesh_mocks(arguments, rng):
        models.append(model)
        fits.append(mfinv.fit_equation_of_state(survey, robust=True))
    print(f"{sum(fit.converged for fit in fits)} of {len(fits)} fits converged")
    summarise("particle-mesh gas, peak", models, [fit.peak for fit in fits])
    summarise("particle-mesh gas, calibrated", models, [fit.calibrated for fit in fits])


class Trial:
    """A fit at β = 0.2 to four or fewer skewers of known temperature, kept in the cache."""

    def __init__(self, name, tau, gas, seed, cache, snr=50, fwhm=0.0, robust=True):
        z = np.arange(tau.shape[1]) * gas["kms_per_cell"] / gas["kms_per_mpc"]
        rng, flux = np.random.default_rng(seed), np.exp(-tau.astype(float))
        survey = noisy(z, flux, gas["kms_per_mpc"], rng, snr)
        self.flux, self.noise, self.robust = survey.values.mean(), noise_in_5_kms(survey), robust
        self.usual_amplitude = default_amplitude(survey, usual_prior(survey), 0.2)
        path = cache and cache / f"{name}.npz"
        if path and path.exists():
            found = np.load(path)
        else:
            options = {"robust": robust, "instrument": mfinv.Instrument(fwhm), "beta": 0.2}
            peak = mfinv.fit_equation_of_state(
                survey, amplitude=gas["amplitude"], drop_troughs=False, **options
            ).peak
            found = {
                "fit": peak.temperature.value,
                "width": np.sqrt(peak.covariance[0, 0] - 0.03**2),  # less Laplace's error
            }
            if path:
                cache.mkdir(exist_ok=True)
                np.savez(path, **found)
        raw = Estimate(np.array([np.log(found["fit"]), 0.2]), np.diag([found["width"] ** 2, 0]))
        self.fit = _calibration.MockFit(raw, gas["mean_temperature"], gas["beta"], gas["amplitude"])

    def pivot(self, calibration=None):
        """The temperature at the pivot, given the amplitude, and the true one there."""
        calibration = calibration or _calibration.built_in(self.flux, self.noise, self.robust)
        amplitude = _calibration.amplitude_interval(self.fit.amplitude, is_known=True)
        pivot = _calibration.calibrate(self.fit.estimate, calibration, amplitude, None).pivot
        return pivot, self.fit.temperature * pivot.density.value ** (2 * self.fit.beta)


def score(label, trials, calibration=None):
    pairs = [trial.pivot(calibration) for trial in trials]
    errors = np.log([pivot.temperature.value / truth for pivot, truth in pairs])
    stated = np.log([pivot.temperature.high / pivot.temperature.value for pivot, _ in pairs])
    covered = sum(truth in pivot.temperature for pivot, truth in pairs)
    print(
        f"{label:<34} bias {errors.mean():+.3f}  rms {np.sqrt(np.mean(errors**2)):.3f}  "
        f"interval ±{stated.mean():.3f}  covers {covered} of {len(pairs)}  "
        f"density {np.mean([pivot.density.value for pivot, _ in pairs]):.2f}",
        flush=True,
    )


def history(arguments, name):
    arrays = np.load(arguments.data / "hydro" / f"{name}.npz")
    return {key: value if value.ndim else float(value) for key, value in arrays.items()}


def painted(arguments, rng):
    """The same gas under two β and three amplitudes, where nothing else differs between them."""
    rows = []
    for amplitude in (0.15, 0.45, 1.35):
        trials = []
        for index, beta in itertools.product(range(4), (0.03, 0.31)):
            gas, own = history(arguments, ["flat", "cool", "hot"][index % 3]), four(index)
            gas |= {"amplitude": amplitude, "mean_temperature": 2e4 / 3 ** (2 * beta), "beta": beta}
            tau = mfinv.forward(
                mfinv.Thermal(amplitude, gas["mean_temperature"], beta),
                np.arange(512) * gas["kms_per_cell"] / gas["kms_per_mpc"],
                np.log(gas["density"][own]),
                velocity=gas["velocity"][own],
                quantity="optical_depth",
                kms_per_mpc=gas["kms_per_mpc"],
            )
            name = f"paint_{amplitude}_50_{beta}_{index}"
            trials.append(Trial(name, tau, gas, index, arguments.cache))
        found = _calibration.from_mocks([trial.fit for trial in trials], vague(1.0, 100.0))
        flux = np.mean([trial.flux for trial in trials])
        print(f"A = {amplitude}, mean flux {flux:.3f}: {found}")
        rows.append([np.log(np.log(flux) / np.log(0.755)), *found.mean])
    slopes, centre = np.polyfit(np.array(rows)[:, 0], np.array(rows)[:, 1:], 1)
    print(f"at a mean flux of 0.755: {np.exp(centre).round(2)}; slopes {slopes.round(2)}")
    return np.exp(centre[1])


def four(index):
    return slice(4 * index, 4 * index + 4)


def vague(depth, log_error):
    """What is known of the pivot before any history is fitted."""
    return Calibration(np.log([1, depth]), np.diag([0, log_error**2]), 2.0, "")


def hydro(arguments, rng):
    """Three thermal histories, four skewers at a time. Their cells blur like 5.8 km/s."""

    def trials(tag, n_sets, **options):
        found = {}
        for name, seed in HISTORIES.items():
            gas, settings = history(arguments, name), {"fwhm": 5.8} | options
            found[name] = [
                Trial(
                    f"hydro{tag}_{name}_{i}",
                    gas["tau"][four(i)],
                    gas,
                    seed + i,
                    arguments.cache,
                    **settings,
                )
                for i in range(n_sets)
            ]
        return found

    def joined(sets, without=None):
        return [trial for name in sets if name != without for trial in sets[name]]

    # Painted gas has no pressure of its own, so its pivot is trusted only to 30%.
    start, sets = vague(painted(arguments, rng), 0.3), trials("", 12)
    print("all three:", _calibration.from_mocks([trial.fit for trial in joined(sets)], start))
    ratios = np.log([trial.fit.amplitude / trial.usual_amplitude for trial in joined(sets)])
    print(
        f"ln of the true amplitude over the usual prior's: {ratios.mean():.2f} ± {ratios.std():.2f}"
    )
    score("built in, all", joined(sets))
    for name in sets:
        score(f"built in, {name}", sets[name])
        others = _calibration.from_mocks([trial.fit for trial in joined(sets, name)], start)
        score(f"calibrated without {name}", sets[name], others)
    first = [own[0] for own in sets.values()]
    variants = {"sn20": {"snr": 20}, "sn200": {"snr": 200}, "plain": {"robust": False}}
    variants["noinst"] = {"fwhm": 0.0}
    for tag, options in variants.items():
        others = joined(trials(tag, 1, **options))
        shifts = [
            a.fit.estimate.mean[0] - b.fit.estimate.mean[0]
            for a, b in zip(others, first, strict=True)
        ]
        print(f"with {options}, ln factor changes by {np.mean(shifts):+.3f} ± {np.std(shifts):.3f}")
        score(f"built in, with {options}", others)


def nyx(arguments, rng):
    """Hydrodynamic gas at redshift 3, which played no part in the calibration."""
    gas = {"mean_temperature": 12285, "beta": 0.245, "amplitude": 0.91}
    gas |= {"kms_per_cell": 2 * 2.3334, "kms_per_mpc": 113.28}
    for part in ("skewer", "bundle"):
        tau = np.load(arguments.data / "nyx-z3" / part / "tau_red.npy")[0, :1, ::2]
        pivot, truth = Trial(f"nyx{part}_0", tau, gas, 0, arguments.cache).pivot()
        print(f"Nyx's {part}: {pivot}; the truth is {truth:,.0f} K")


def real(arguments, rng):
    """Three quasars, each over one bin of redshift of Gaikwad et al. (2021)."""
    table = np.loadtxt(arguments.data / "hydro" / "gaikwad2021.csv", delimiter=",", skiprows=1)
    published = {row[0]: row[1:] for row in table}
    for name, redshift, fwhm in QUASARS:
        path = arguments.data / "spectra" / f"{name}.txt.gz"
        survey = mfinv.read(path, redshift=(redshift - 0.1, redshift + 0.1))
        instrument = mfinv.Instrument(fwhm)
        fit = mfinv.fit_equation_of_state(survey, beta=0.2, robust=True, instrument=instrument)
        pivot = fit.calibrated.pivot
        temperature, error, gamma, gamma_error = published[redshift]
        theirs = temperature * pivot.density.value ** (gamma - 1)
        # As if their two errors were independent, since their covariance is not tabulated.
        spread = np.hypot(error / temperature, gamma_error * np.log(pivot.density.value))
        print(
            f"{name} at {redshift}: {pivot}; published {theirs:,.0f} ± {spread * theirs:,.0f} K; "
            f"{fit.masked.mean():.0%} masked",
            flush=True,
        )


def own_skewers(arguments, rng):
    """The whole calibration from files: flat gas, by mocks of the two steep histories."""
    gas, folder = history(arguments, "flat"), arguments.data / "hydro"
    z = np.arange(512) * gas["kms_per_cell"] / gas["kms_per_mpc"]
    survey = noisy(z, np.exp(-gas["tau"][four(1)].astype(float)), gas["kms_per_mpc"], rng)
    skewers = [mfinv.io.read_skewers(folder / f"{name}.npz") for name in ("cool", "hot")]
    fit = mfinv.fit_equation_of_state(
        survey, amplitude=gas["amplitude"], beta=0.2, robust=True, skewers=skewers
    )
    truth = gas["mean_temperature"] * fit.calibrated.pivot_density ** (2 * gas["beta"])
    print(f"{fit.calibration}\n{fit.calibrated.pivot}; the truth is {truth:,.0f} K")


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
            row.append(np.log(_calibration.amplitude_of_gas(survey, 0.2, ()) / truth))
        print(f"gas at redshift {redshift}: ln A errs by {np.mean(row):+.2f} ± {np.std(row):.2f}")
        errors += row
    print(f"all: rms {np.sqrt(np.mean(np.square(errors))):.2f}")


def main():
    on_mocks = (lognormal, metals, particle_mesh, amplitude)
    known = {f.__name__: f for f in (*on_mocks, painted, hydro, nyx, own_skewers, real)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(known)}")
    parser.add_argument("--mocks", type=int, default=50)
    parser.add_argument("--path", type=float, default=8660, help="of each mock, in km/s")
    parser.add_argument("--rng", type=int, default=0)
    parser.add_argument("--boxes", type=Path, help="folder in which to keep the boxes for reuse")
    parser.add_argument("--cache", type=Path, help="folder in which to keep fits to skewers")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--quick", action="store_true", help="one short mock of each kind")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(known):
        parser.error(f"there is no experiment {unknown.pop()}")
    if arguments.quick:
        arguments.mocks, arguments.path = 1, 2200
    warnings.simplefilter("ignore", mfinv.ConvergenceWarning)  # they are counted instead
    for name in arguments.experiments or list(known)[: len(on_mocks)]:
        known[name](arguments, np.random.default_rng(arguments.rng))


if __name__ == "__main__":
    main()
