"""Time a constrained field and a floating fit, and fit the Nyx skewers in redshift space.

python examples/benchmark_velocity.py [DATA] [--only PART]
"""

import argparse
import contextlib
import time
from pathlib import Path

import numpy as np

import mfinv
from mfinv import simulate

SPACING = 6 * 12.5 / 64  # six cells: the paper's 2.4 Mpc


@contextlib.contextmanager
def timed(title):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    print(f"{title}: {time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} s of CPU)")


def correlation(found, truth):
    return np.corrcoef(found.ravel(), truth.ravel())[0, 1]


def constrained_field():
    linear = simulate.Universe().linear_power(2.0)

    def power(k):
        return linear(k) * np.exp(-((0.4 * k) ** 2))

    xy, z = simulate.regular_sightlines(50.0, 2.5, 11), np.arange(1024) * 50 / 128
    values = mfinv.PowerSpectrumPrior(power).draw(mfinv.Lines(xy, z), rng=0)
    survey = mfinv.Survey.from_arrays(xy, z, values, 0.0, "log_density")
    grid = mfinv.Grid(*[np.linspace(12.5, 37.5, 41)] * 2, z)
    mfinv.invert(survey.select([0]), mfinv.Linear(), mfinv.PowerSpectrumPrior(power))  # compiles
    with timed("11 × 11 × 1,024 exact pixels to density and velocity on 41 × 41 × 1,024 voxels"):
        posterior = mfinv.invert(survey, mfinv.Linear(), mfinv.PowerSpectrumPrior(power))
        density, _ = posterior.mean(grid), posterior.mean(grid, "velocity")
    misfit = abs(density[::4, ::4].ravel() - survey.values).max()
    print(f"  {posterior.message}; the constraints are met to {misfit:.0e}")


def bundle():
    box = simulate.particle_mesh((64, 64, 128), (12.5, 12.5, 25.0), redshift=2.0, rng=0)
    prior = mfinv.PowerSpectrumPrior.from_covariances(simulate.measure_covariances(box), box.size)
    xy, moving = (
        simulate.regular_sightlines(box, SPACING, 5),
        mfinv.Thermal(0.25, velocity="floating"),
    )
    mock = simulate.observe(box, moving, xy, snr=50, pixel=25 / 512, rng=1)
    for name, model in (("without velocities", mfinv.Thermal(0.25)), ("floating", moving)):
        with timed(f"5 × 5 × 512 pixels, {name}"):
            posterior = mfinv.invert(mock.survey, model, prior)
        print(
            f"  {posterior.message}; reduced χ² {posterior.reduced_chi2:.2f}; density correlates "
            f"with the truth at {correlation(posterior.on_pixels(), mock.log_density):.2f}"
        )


def nyx(folder):
    if not folder.is_dir():
        print(f"skipped Nyx: there is no {folder}")
        return
    linear = simulate.Universe("Planck18").linear_power(3.0)
    # The bias brings the rms of log density to 0.8, and leaves the velocities as they are.
    prior = mfinv.PowerSpectrumPrior(
        lambda k: 0.65**2 * linear(k) * np.exp(-((0.05 * k) ** 2)), 0.98 / 0.65, mean=-0.5
    )
    for part in ("skewer", "bundle"):
        depth, density = (
            np.load(folder / part / f"{name}.npy")[0, 0, ::2]
            for name in ("tau_red", "baryon_density")
        )
        sigma, z = mfinv.flux_noise(np.exp(-depth), 50), np.arange(512) * 21.09375 / 512
        flux = np.random.default_rng(0).normal(np.exp(-depth), sigma)
        survey = mfinv.Survey.from_arrays([0, 0], z, flux, sigma, kms_per_mpc=113.28)
        for velocity in (None, "strong", "floating"):
            fit = mfinv.invert(survey, mfinv.Thermal(0.91, 12285, 0.245, velocity), prior)
            score = correlation(fit.on_pixels(), np.log(density))
            print(
                f"Nyx {part}, velocity={velocity}: {fit.message}; reduced χ² "
                f"{fit.reduced_chi2:.2f}; correlation {score:.2f}"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument(
        "data", nargs="?", type=Path, default=default, help="the real data's folder"
    )
    parser.add_argument("--only", choices=["constrained", "bundle", "nyx"])
    arguments = parser.parse_args()
    parts = {
        "constrained": constrained_field,
        "bundle": bundle,
        "nyx": lambda: nyx(arguments.data / "nyx-z3"),
    }
    for name in [arguments.only] if arguments.only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
