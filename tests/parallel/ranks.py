"""Run by mpiexec: fit each case on the first 1, 2, 3 and 4 ranks, and write what was found."""

import dataclasses
import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1]))
import dense
import surveys
from surveys import GRID

import mfinv
from mfinv.operators import Halo, HaloExchange
from mfinv.parallel import Team

PRIOR, COVARIANCE = surveys.priors()
SMOOTH = surveys.priors("gaussian", across=0.8)[0]
RAGGED = surveys.flux("ragged", COVARIANCE, np.random.default_rng(0), n_sightlines=24)
MASKED = surveys.flux("lattice", COVARIANCE, np.random.default_rng(1), n_sightlines=12)
ON_SKY = dataclasses.replace(MASKED, frame=mfinv.SkyFrame.around(0.0, 80.0, 2.3))
SPECTRUM = mfinv.PowerSpectrumPrior(lambda k: 4 * np.exp(-(k**2) / 2) / (1 + k**2))
LOW = mfinv.LowResolution(0.4)
FEW = MASKED.select([0, 1, 2])
CASES = {
    "linear": (RAGGED, mfinv.Linear(), PRIOR),
    "linear, short range": (RAGGED.with_values(sigma=1.0), mfinv.Linear(), SMOOTH),
    "linear, two sightlines": (RAGGED.select([0, 1]), mfinv.Linear(), SMOOTH),
    "non-linear": (ON_SKY, LOW, PRIOR),
    "non-linear, one sightline": (MASKED.select([0]), LOW, PRIOR),
    "independent": (FEW, LOW, dataclasses.replace(PRIOR, across=None)),
    "array mean": (MASKED, LOW, dataclasses.replace(PRIOR, mean=np.linspace(0, 0.5, 12)[:, None])),
    "spectrum, constrained": (
        FEW,
        mfinv.Linear(),
        mfinv.ConstrainedPrior(SPECTRUM, [[4, 4, 4], [6, 2, 9]], [0.4, -0.2], 0.2),
    ),
    "thermal": (
        FEW,
        mfinv.Thermal(0.4, 1e5, velocity=np.linspace(-30, 30, 12)[:, None]),
        PRIOR,
    ),
    "free continuum": (RAGGED.with_continuum_sigma(np.inf, 1), mfinv.Linear(), PRIOR),
    "mixed noise": (FEW, LOW, PRIOR),
}
NOISE = {
    "mixed noise": mfinv.ContinuumNoise([0.05, 0.2, 0.1], balanced=True).attached(FEW)
    + mfinv.CorrelatedNoise(0.03, mfinv.Gaussian(1.0))
}


def part_of(survey, comm):
    own = np.arange(comm.rank, survey.n_sightlines, comm.size)
    return survey.select(own) if len(own) else None


def compare(comm, name, alone, folder):
    survey, model, prior = CASES[name]
    brought = survey if comm.size == 3 else part_of(survey, comm)
    checkpoint = folder / f"{name}-{comm.size}"
    shared = mfinv.invert(
        brought, model, prior, 1e-10, noise=NOISE.get(name), checkpoint=checkpoint, comm=comm
    )
    targets = np.vstack([dense.grid_points(GRID), survey.points])
    found = shared.mean(targets)
    shared.save(folder / "fit.h5")
    return {
        "error": dense.relative_error(found, alone.mean(targets)),
        "saved": dense.relative_error(mfinv.load(folder / "fit.h5").mean(targets), found),
        "chi2": shared.reduced_chi2 / alone.reduced_chi2,
        "iterations": max(shared.cg_iterations) / max(alone.cg_iterations),
        "pixels": comm.allgather(shared.survey.n_pixels),
        "total": survey.n_pixels,
    }


def failure(comm):
    class Fragile:
        calls = 0

        def respond(self, field, survey):
            self.calls += 1
            if comm.rank == 2 and self.calls == 4:
                raise ValueError("broken on one rank")
            return LOW.respond(field, survey)

    try:
        mfinv.invert(MASKED, Fragile(), PRIOR, comm=comm)
    except ValueError as error:
        return comm.allgather(str(error))


def halo_adjoint(comm):
    rng, team = np.random.default_rng(comm.rank), Team(comm)
    exchange = HaloExchange(Halo.within(3.0, rng.uniform(0, 10, (6, 2)), team), 2, 3)
    y, x = (rng.normal(size=n) for n in exchange.shape)
    assert team.sum(len(y)) > team.sum(len(x))
    return team.sum(exchange.matvec(x) @ y - x @ exchange.rmatvec(y))


def refusals(comm):
    def refusal(**options):
        try:
            mfinv.invert(MASKED, LOW, PRIOR, comm=comm, **options)
        except mfinv.InputError as error:
            return str(error)

    class Sky(mfinv.noise.Noise):
        def covariance(self, survey):
            return 0.01 * np.equal.outer(survey.z, survey.z)

    return [refusal(noise=np.eye(MASKED.n_pixels)), refusal(noise=Sky()), refusal(solver=print)]


def main(folder):
    world, results = MPI.COMM_WORLD, {}
    for name, case in CASES.items():
        alone = mfinv.invert(*case, 1e-10, noise=NOISE.get(name))
        for size in (1, 2, 3, 4):
            comm = world.Split(int(world.rank < size))
            if world.rank < size:
                results[f"{name} on {size}"] = compare(comm, name, alone, folder)
    results["halo"] = halo_adjoint(world)
    results["refusals"] = refusals(world)
    results["failure"] = failure(world)
    if world.rank == 0:
        (folder / "results.json").write_text(json.dumps(results))


main(Path(sys.argv[1]))
