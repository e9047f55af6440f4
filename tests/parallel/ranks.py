"""Questions that one process and several ranks must answer alike.

Run by mpiexec, it writes each rank's answers into a folder.
"""

import dataclasses
import pickle
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import dense
import surveys
from surveys import GRID

import mfinv
from mfinv.analysis.validation import _part
from mfinv.inference import _thresholds
from mfinv.operators import Halo, HaloExchange
from mfinv.parallel import Team
from mfinv.survey import in_order, take


def as_read(survey):
    """Random numbers go by the order in which files are read."""
    return take(survey, in_order(survey.xy))


def forest():
    rng = np.random.default_rng(2)
    lines = mfinv.Lines(rng.uniform(0, 40, (9, 2)), 0.65 * np.arange(60))
    values = FOREST.draw(lines, rng=rng) + 0.3 * rng.standard_normal(lines.shape)
    survey = mfinv.Survey.from_arrays(lines.xy, lines.z, values, 0.3, "delta")
    survey = survey.where(abs(survey.z - 4 * survey.sightline) > 5)
    return as_read(survey.with_continuum_sigma(np.inf, 1))


PRIOR, COVARIANCE = surveys.priors()
SMOOTH = surveys.priors("gaussian", across=0.8)[0]
INDEPENDENT = dataclasses.replace(PRIOR, across=None)
FOREST = mfinv.ForestPrior(2.4)
SPECTRUM = mfinv.PowerSpectrumPrior(lambda k: 4 * np.exp(-(k**2) / 2) / (1 + k**2))
CONSTRAINED = mfinv.ConstrainedPrior(SPECTRUM, [[4, 4, 4], [6, 2, 9]], [0.4, -0.2], 0.2)
RAGGED = surveys.flux("ragged", COVARIANCE, np.random.default_rng(0), n_sightlines=24)
MASKED = surveys.flux("lattice", COVARIANCE, np.random.default_rng(1), n_sightlines=12)
NOISY = as_read(surveys.contrast("lattice", COVARIANCE, 0.5, np.random.default_rng(3)))
ON_SKY = dataclasses.replace(MASKED, frame=mfinv.SkyFrame.around(0.0, 80.0, 2.3))
FEW, TWO = MASKED.select([0, 1, 2]), NOISY.select([0, 1])
LINEAR, LOW = mfinv.Linear(), mfinv.LowResolution(0.4)
THERMAL = mfinv.Thermal(0.4, 1e5, velocity=np.linspace(-30, 30, 12)[:, None])
OWN = mfinv.CorrelatedNoise(0.1, mfinv.Gaussian(1.0))
MIXED = mfinv.ContinuumNoise([0.05, 0.2, 0.1], balanced=True).attached(FEW)
MIXED += mfinv.CorrelatedNoise(0.03, mfinv.Gaussian(1.0))
MEAN = np.linspace(0, 0.5, 12)[:, None]


class Smeared(mfinv.noise.Noise):
    """A user's noise, which cannot draw itself."""

    def covariance(self, survey):
        is_own = np.equal.outer(survey.sightline, survey.sightline)
        return 0.05 * is_own * np.exp(-abs(survey.z[:, None] - survey.z))


FITS = {
    "linear": (RAGGED, LINEAR, PRIOR, None),
    "linear, short range": (RAGGED.with_values(sigma=1.0), LINEAR, SMOOTH, None),
    "linear, two sightlines": (RAGGED.select([0, 1]), LINEAR, SMOOTH, None),
    "non-linear": (ON_SKY, LOW, PRIOR, None),
    "non-linear, one sightline": (MASKED.select([0]), LOW, PRIOR, None),
    "independent": (FEW, LOW, INDEPENDENT, None),
    "array mean": (MASKED, LOW, dataclasses.replace(PRIOR, mean=MEAN), None),
    "spectrum, constrained": (FEW, LINEAR, CONSTRAINED, None),
    "thermal": (FEW, THERMAL, PRIOR, None),
    "free continuum": (RAGGED.with_continuum_sigma(np.inf, 1), LINEAR, PRIOR, None),
    "tracers": (forest(), LINEAR, FOREST, OWN),
    "mixed noise": (FEW.with_values(sigma=0.3), LOW, PRIOR, MIXED),
}

LARGE = {"MOST_EXACT_PIXELS": 0, "N_PROBES": 2, "N_TERMS_PROBES": 2, "DRAW_COST": 0}
LARGE |= {"N_SAMPLES": 3, "MOST_PROBES": 6, "PROBES_AT_ONCE": 6, "SMALLEST_BLOCK": 40}
LOCAL = LARGE | {"HALOS": (1.5,), "SEPARABLE_OVERHEAD": 20}
# Each with the thresholds that send so small a survey down the path that it is named after.
ERRORS = {
    "exact": (as_read(FEW.with_values(sigma=0.15)), LOW, PRIOR, None, {}),
    "exact, an empty rank": (TWO.with_continuum_sigma(0.2), LINEAR, PRIOR, Smeared(), {}),
    "local solves": (NOISY, LINEAR, PRIOR, None, LOCAL),
    "local solves, independent": (TWO, LINEAR, INDEPENDENT, None, LOCAL),
    "local solves, continua": (TWO.with_continuum_sigma(0.2, 1), LINEAR, PRIOR, OWN, LOCAL),
    "planes": (forest(), LINEAR, FOREST, OWN, LARGE | {"PIXELS_FOR_PLANES": 0}),
    "planes, an empty rank": (
        forest().select([0, 1]),
        LINEAR,
        FOREST,
        None,
        LARGE | {"PIXELS_FOR_PLANES": 0},
    ),
    "samples": (TWO, LINEAR, mfinv.ConstrainedPrior(PRIOR, [[4, 4, 4]], [0.4], 0.2), None, LARGE),
}

# With the most pixels that every rank may hold, and that a dense factor may.
LEARNING = {
    "solves shared": (forest(), FOREST, ["bias", "noise", "own_sigma"], 10**6, 0),
    "data shared": (
        TWO.with_continuum_sigma(0.2),
        PRIOR,
        ["sigma", "noise", "own_sigma"],
        0,
        10**6,
    ),
}


def part_of(survey, comm):
    if comm is None:
        return survey
    own = np.arange(comm.rank, survey.n_sightlines, comm.size)
    return survey.select(own) if len(own) else None


def fit(name, comm, folder):
    survey, model, prior, noise = FITS[name]
    brought = survey if name in ("linear, short range", "array mean") else part_of(survey, comm)
    checkpoint = folder / f"{name}-{comm and comm.size}"
    options = {"noise": noise, "checkpoint": checkpoint, "comm": comm}
    if name == "tracers":
        rng = np.random.default_rng(0)
        tracers = mfinv.Tracers(rng.uniform(0, 40, (12, 3)), rng.uniform(200, 400, 12), 2.0)
        options |= {"tracers": tracers, "lattice_tol": 1e-4}
    posterior = mfinv.invert(brought, model, prior, 1e-10, **options)
    targets = np.vstack([dense.grid_points(GRID), survey.points])
    posterior.save(folder / "fit.h5")
    return {
        "mean": posterior.mean(targets),
        "saved": mfinv.load(folder / "fit.h5").mean(targets),
        "chi2": posterior.reduced_chi2,
        "iterations": max(posterior.cg_iterations),
        "pixels": posterior.survey.n_pixels,
    }


def errors(name, comm):
    survey, model, prior, noise, thresholds = ERRORS[name]
    lines = mfinv.Lines(np.vstack([survey.xy, survey.xy + 1]), np.arange(1, 20, 2.0))
    posterior = mfinv.invert(part_of(survey, comm), model, prior, 1e-7, noise=noise, comm=comm)
    if prior is FOREST:
        posterior = posterior.smoothed(3.0)
    with mock.patch.dict(vars(_thresholds), thresholds):
        found = posterior.errors(lines)
        return {
            "method": found.method,
            "std": found.std,
            "samples": posterior.sample(lines, 2, rng=1),
            "region": posterior.errors_of(np.ones(lines.shape), lines).std,
            "kernel": posterior.resolving_kernel([*survey.xy[0], 9.0]).weights,
            "evidence": (posterior.log_evidence, posterior.log_evidence_error),
            "whitened": np.column_stack([posterior.survey.points, posterior.whitened_residuals]),
        }


def learning(name, comm):
    survey, prior, parameters, most_pixels, most_direct = LEARNING[name]
    direct = mock.patch.object(_thresholds, "MOST_PIXELS_FOR_DIRECT_SOLVES", most_direct)
    with mock.patch.object(_part, "_MOST_PIXELS", most_pixels), direct:
        learned = mfinv.fit_prior(part_of(survey, comm), LINEAR, prior, parameters, comm=comm)
    return [learned.values[name] for name in parameters], learned.posterior.survey.n_pixels


def answers(comm, folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "std is an estimate|the data hardly")
        return {
            "fits": {name: fit(name, comm, folder) for name in FITS},
            "errors": {name: errors(name, comm) for name in ERRORS},
            "learning": {name: learning(name, comm) for name in LEARNING},
        }


def failures(comm):
    """The message of each, which every rank must get."""

    class Fragile:
        calls = 0

        def respond(self, field, survey):
            self.calls += 1
            if comm.rank == 2 and self.calls == 4:
                raise ValueError("broken on one rank")
            return LOW.respond(field, survey)

    class Sky(mfinv.noise.Noise):
        def covariance(self, survey):
            return 0.01 * np.equal.outer(survey.z, survey.z)

    def invert(model=LOW, **options):
        return mfinv.invert(MASKED, model, PRIOR, comm=comm, **options)

    posterior = mfinv.invert(TWO, LINEAR, PRIOR, comm=comm)
    calls = {
        "broken on one rank": lambda: invert(Fragile()),
        "bare operator": lambda: invert(noise=np.eye(MASKED.n_pixels)),
        "noise mixes sightlines": lambda: invert(noise=Sky()),
        "leave out solver": lambda: invert(solver=print),
        "at the same points": lambda: posterior.std([[0, 0, comm.rank]]),
        "ask for the same": lambda: posterior.sample(GRID, 1 + comm.rank),
        "field must be one of": lambda: posterior.std(GRID, "log_density" if comm.rank else "x"),
    }
    messages = dict.fromkeys(calls, "")
    for cause, call in calls.items():
        try:
            call()
        except ValueError as error:
            messages[cause] = str(error)
    return messages


def halo_adjoint(comm):
    rng, team = np.random.default_rng(comm.rank), Team(comm)
    exchange = HaloExchange(Halo.within(3.0, rng.uniform(0, 10, (6, 2)), team), 2, 3)
    y, x = (rng.normal(size=n) for n in exchange.shape)
    assert team.sum(len(y)) > team.sum(len(x))
    return team.sum(exchange.matvec(x) @ y - x @ exchange.rmatvec(y))


def main(folder):
    import large_messages
    from mpi4py.MPI import COMM_WORLD as WORLD

    large_messages.check()
    found = answers(WORLD, folder) | {"halo": halo_adjoint(WORLD), "failures": failures(WORLD)}
    posterior, rng = mfinv.invert(TWO, LINEAR, PRIOR, comm=WORLD), np.random.default_rng(WORLD.rank)
    found["unseeded"] = [posterior.sample(GRID, rng=seed) for seed in (None, rng, rng)]
    (own := folder / str(min(WORLD.rank, 1))).mkdir(exist_ok=True)
    found["on fewer"] = fit("linear", WORLD.Split(min(WORLD.rank, 1)), own)  # on one and on two
    (folder / f"{WORLD.rank}.pickle").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
