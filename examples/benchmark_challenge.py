"""How good is the map? Prints the tables of the challenge, and times the default command.

python examples/benchmark_challenge.py                   # everything: about ten minutes
python examples/benchmark_challenge.py mock --seeds 1 --designs clamato
python examples/benchmark_challenge.py clamato sdss wide time --shared FOLDER

FOLDER holds challenge/ and data/. Exits with status 1 if a target is missed.
"""

import argparse
import importlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mfinv
from mfinv.mapping import MapOptions, Plan
from mfinv.parallel import ALONE

FOREST = "ForestPrior, learned"
SEPARABLE = {"separable": {}, "separable, learned": {"fit_prior": True}}
# Each box's files, and the least worth of the flux and of the matter map in each design.
BOXES = {
    "N-body": ("box.npz", "wiener.json", {"clamato": (1.16, 1.15), "sparse": (1.35, 1.15)}),
    "hydrodynamic": ("hydro.npz", "wiener-hydro.json", {"clamato": (1.25, 1.35)}),
}
COVERAGE, SCALE, SLOPE = (0.63, 0.73), (0.8, 1.25), (0.9, 1.1)
CLAMATO_FALL, WITH_GALAXIES, AT_GALAXIES, SDSS_FALL = 1350, 1500, 0.83, 950
WIDE_WORTH, QUASAR_BIAS, OFFSET = (2.1, 2.4), 3.7, 300.0
MAP_SECONDS, ERROR_SECONDS = 20, 30


def within(value, limits):
    return limits[0] <= value <= limits[1]


def fit(method, survey, constants, noise=None):
    """The posterior, from the spectra, their redshift and their resolution alone."""
    if method != FOREST:
        return fit_as_the_command(survey, prior="separable", **SEPARABLE[method])
    model = mfinv.Linear(mfinv.Instrument(constants.FWHM_KMS))
    prior = mfinv.ForestPrior(constants.REDSHIFT)
    return mfinv.fit_prior(survey, model, prior, noise=noise).posterior


def fit_as_the_command(survey, **options):
    plan = Plan.of(survey, MapOptions(**options), ALONE).learned()
    data, own = plan.data_and_noise
    return mfinv.invert(data, plan.model, plan.prior, 1e-4, noise=own)


def with_tracers(posterior, points):
    """The same fit with tracers, of which nothing is known but their measured positions."""
    parts = posterior.survey, posterior.model, posterior.prior
    return mfinv.invert(*parts, 1e-4, noise=posterior.noise, tracers=mfinv.Tracers(points))


def score_on_mock(challenge, box, method, design, seed, errors):
    spectra, grid = challenge.observe(box, design, seed), mfinv.Grid(*[challenge.CENTRES] * 3)
    survey = mfinv.Survey.from_arrays(
        spectra.xy, challenge.CENTRES, spectra.delta, spectra.sigma, "delta", challenge.KMS_PER_MPC
    )
    posterior = fit(method, survey, challenge, mfinv.ContinuumNoise(spectra.continuum_sigma))
    flux, coverage = posterior.mean(grid), np.nan
    matter = posterior.mean(grid, "matter") if method == FOREST else -flux
    if method == FOREST and errors:
        inner = mfinv.Grid(*[challenge.CENTRES[challenge.EDGE : -challenge.EDGE : 3]] * 3)
        miss = challenge.smoothed(flux - box["delta"], "delta")[::3, ::3, ::3]
        coverage = np.mean(abs(miss) < posterior.smoothed(challenge.SMOOTHING).errors(inner).std)
    # The score takes a logarithm of the smoothed density, which must therefore stay positive.
    density = 1 + 0.01 * matter
    scores = [challenge.correlation(m, box, f) for m, f in ((flux, "delta"), (density, "density"))]
    return *scores, coverage


def mock(arguments):
    challenge = importlib.import_module("challenge")
    print("| Box | Prior | Design | Flux: r, worth | Matter: r, worth | Flux within 1σ |")
    for name, (file, table, designs) in BOXES.items():
        box, table = challenge.load(challenge.HERE / file), challenge.HERE / table
        for method in arguments.methods:
            for design in filter(designs.get, arguments.designs):
                scores = [
                    score_on_mock(challenge, box, method, design, seed, arguments.errors)
                    for seed in range(arguments.seeds)
                ]
                flux, matter, coverage = np.mean(scores, axis=0)
                worths = [
                    challenge.worth(flux, design, "delta", table),
                    challenge.worth(matter, design, "density", table),
                ]
                cells = f"{flux:.3f}, {worths[0]:.2f} | {matter:.3f}, {worths[1]:.2f}"
                print(f"| {name} | {method} | {design} | {cells} | {coverage:.0%} |", flush=True)
                if method == FOREST:
                    yield all(np.greater_equal(worths, designs[design]))
                    yield np.isnan(coverage) or within(coverage, COVERAGE)


def clamato(arguments):
    field = importlib.import_module("clamato")
    grid, galaxies = mfinv.Grid.of_cells(field.SHAPE, field.SHAPE), field.galaxies()
    at_random = galaxies.copy()
    at_random[:, 2] = np.random.default_rng(0).uniform(0, field.SHAPE[2], len(galaxies))
    scores = {}
    for seen, unseen in map(field.split, range(5)):
        x, y, z, sigma, delta = seen.T
        survey = mfinv.Survey.from_pixels(x, y, z, delta, sigma, "delta", field.KMS_PER_MPC)
        fits = {method: fit(method, survey, field) for method in arguments.methods}
        if FOREST in fits:
            fits["with the galaxies"] = with_tracers(fits[FOREST], galaxies)
            fits["with random redshifts"] = with_tracers(fits[FOREST], at_random)
            print(fits["with the galaxies"].tracers)
        for name, posterior in fits.items():
            cube = posterior.mean(grid)
            row = *field.prediction(cube, unseen), field.absorption_at_galaxies(cube)
            scores.setdefault(name, []).append(row)
    scores = {name: np.mean(rows, axis=0) * [5, 1, 1] for name, rows in scores.items()}
    print("| Map | Sum of the fall in χ² | Best scale | At galaxies |")
    for name, (fall, scale, absorption) in scores.items():
        print(f"| {name} | {fall:+,.0f} | {scale:.2f} | {absorption:.2f} |", flush=True)
    if FOREST in scores:
        fall, scale, absorption = scores[FOREST]
        yield fall >= CLAMATO_FALL and within(scale, SCALE) and absorption >= AT_GALAXIES
        yield scores["with the galaxies"][0] >= WITH_GALAXIES
        yield abs(scores["with random redshifts"][0] / fall - 1) < 0.02


def sdss(arguments):
    field = importlib.import_module("sdss")
    print("| Assumed resolution | Sum of the fall in χ² | Best scale | Bias |")
    for fwhm in (None, 190.0, 240.0):
        scores = []
        for seen, unseen in map(field.split, range(5)):
            with tempfile.TemporaryDirectory() as folder:
                seen.write(Path(folder, "pixels.fits"))
                posterior = fit_as_the_command(mfinv.read(Path(folder, "pixels.fits")), fwhm=fwhm)
            sky = (np.array(unseen[name]) for name in ("ra", "dec", "redshift"))
            predicted = posterior.mean(posterior.survey.frame.from_sky(*sky))
            scores.append([*field.prediction(predicted, unseen), posterior.prior.bias])
        fall, scale, bias = np.mean(scores, axis=0) * [5, 1, 1]
        resolution = posterior.model.instrument.fwhm
        print(f"| {resolution:g} km/s | {fall:+,.0f} | {scale:.2f} | {bias:.3f} |", flush=True)
        yield fall >= SDSS_FALL and within(scale, SCALE)


def wide(arguments):
    patch, challenge = importlib.import_module("wide"), importlib.import_module("challenge")
    scores = {"forests alone": [], "with the quasars": []}
    for seed in range(min(arguments.seeds, 2)):
        box = patch.universe(seed)
        sky = patch.observe(box, seed)
        rows = sky.xy, sky.z, sky.delta, sky.sigma
        survey = mfinv.Survey.from_arrays(*rows, "delta", patch.KMS_PER_MPC)
        alone = fit(FOREST, survey.with_continuum_sigma(np.inf, order=1), patch)
        joint = with_tracers(alone, sky.quasars + np.array([0, 0, OFFSET / patch.KMS_PER_MPC]))
        print(alone.prior, joint.tracers, flush=True)
        yield abs(joint.tracers.bias / QUASAR_BIAS - 1) < 0.15
        yield abs(joint.tracers.offset - OFFSET) < 100
        for rows, posterior in zip(scores.values(), (alone, joint), strict=True):
            pairs = ("delta", "delta"), ("matter", "density")
            errors = arguments.errors and posterior is joint
            rows.append([score_on_patch(patch, box, posterior, *pair, errors) for pair in pairs])
            print(np.round(rows[-1], 3).tolist(), flush=True)
    print("| Data | Field | r, worth | Slope | Within 1σ |")
    for name, rows in scores.items():
        fields = zip(("delta", "density"), np.mean(rows, axis=0), WIDE_WORTH, strict=True)
        for field, (r, slope, coverage), least in fields:
            worth = challenge.worth(r, "desi", field)
            print(f"| {name} | {field} | {r:.3f}, {worth:.2f} | {slope:.2f} | {coverage:.0%} |")
            if name == "with the quasars":
                yield worth >= least and within(slope, SLOPE)
                yield np.isnan(coverage) or within(coverage, COVERAGE)


def score_on_patch(patch, box, posterior, field, true_field, errors):
    """The correlation with the truth, the slope of the truth against the map, and the coverage."""
    cube = posterior.mean(mfinv.Grid(*patch.AXES), field)
    found, truth = patch.smoothed(cube), patch.smoothed(box[true_field] - box[true_field].mean())
    coverage = np.nan
    if errors:
        axes = [axis[part][::4] for axis, part in zip(patch.AXES, patch.SCORED, strict=True)]
        std = posterior.smoothed(patch.SMOOTHING).errors(mfinv.Grid(*axes), field).std
        coverage = np.mean(abs(found - truth)[::4, ::4, ::4] < std)
    slope = np.polyfit(found.ravel(), truth.ravel(), 1)[0]
    return patch.correlation(cube, box, true_field), slope, coverage


def timing(arguments):
    pixels = arguments.shared / "data/clamato2017/pixel_data.bin"
    command = [sys.executable, "-m", "mfinv", "map", pixels, "--reference-redshift", "2.3"]

    def seconds(*options):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            subprocess.run([*command, *options], cwd=folder, check=True, stdout=subprocess.DEVNULL)
            return time.perf_counter() - start

    seconds("--errors")  # compiles the loops, which only the very first run has to do
    alone = seconds()
    print(f"mfinv map on CLAMATO, with learning and the picture: {alone:.1f} s")
    yield alone <= MAP_SECONDS
    for options in (["--errors"], ["--errors", "--smooth-map", "2"]):
        more = seconds(*options) - alone
        print(f"  {' '.join(options)}: {more:.1f} s more")
        yield more <= ERROR_SECONDS


def main():
    parts = {"mock": mock, "clamato": clamato, "sdss": sdss, "wide": wide, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"among {', '.join(parts)}")
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--methods", nargs="+", choices=[FOREST, *SEPARABLE], default=[FOREST])
    parser.add_argument("--designs", nargs="+", default=["clamato", "sparse"])
    parser.add_argument("--errors", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    arguments.shared = arguments.shared.resolve()
    sys.path.append(str(arguments.shared / "challenge"))
    are_met = [met for part in arguments.parts or parts for met in parts[part](arguments)]
    print("every target was met" if all(are_met) else "a target was missed")
    return int(not all(are_met))


if __name__ == "__main__":
    sys.exit(main())
