"""Time the inversion of a real forest, and a 9 × 9 scan of its equation of state.

python examples/benchmark_spectrum.py [DATA] [--quick] [--fit]

The spectrum is Q0002−422, from UVES (Crighton et al. 2015), as distributed with linetools.
"""

import argparse
import contextlib
import time
from pathlib import Path

import numpy as np

import mfinv


@contextlib.contextmanager
def timed(label):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label}: {wall:.2f} s, {cpu:.2f} s of CPU", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("data", nargs="?", type=Path, default=default)
    parser.add_argument("--quick", action="store_true", help="20 Å, and a 2 × 2 scan")
    parser.add_argument("--fit", action="store_true", help="also time fit_equation_of_state")
    arguments = parser.parse_args()
    end, n = (4020, 2) if arguments.quick else (4500, 9)
    survey = mfinv.read(arguments.data / "spectra" / "q0002m422.txt.gz", wavelength=(4000, end))
    model = mfinv.Thermal(amplitude=0.4, temperature=12_000, beta=0.2)
    prior = mfinv.SeparablePrior(1.0, mfinv.Exponential(80 / survey.kms_per_mpc), mean=-0.5)
    print(f"{survey}; threads: {mfinv.get_threads()}")
    mfinv.invert(survey.where(np.arange(survey.n_pixels) < 100), model, prior)  # compiles

    with timed("inversion"):
        fit = mfinv.invert(survey, model, prior, robust=True)
    print(f"  {fit.message}; {fit.outliers.mean():.1%} set aside; χ² {fit.reduced_chi2:.3f}")

    temperatures, betas = np.linspace(5_000, 25_000, n), np.linspace(0, 0.32, n)
    with timed(f"{n} × {n} scan"):
        scan = mfinv.scan_equation_of_state(survey, prior, 0.4, temperatures, betas, robust=True)
    print(f"  {scan}")

    if arguments.fit:
        with timed("fit"):
            result = mfinv.fit_equation_of_state(survey, robust=True)
        print(result)


if __name__ == "__main__":
    main()
