"""§5.3: the χ² map of the equation of state on a sightline through box S, and its evidence.

python examples/paper/section_5_3.py --boxes boxes/
python examples/paper/section_5_3.py --quick
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from common import options, simulation

import mfinv
from mfinv import plot, simulate
from mfinv.analysis.eos import Scan

TRUTH = mfinv.Thermal(amplitude=0.7, temperature=1e4, beta=0.2)


class Findings(NamedTuple):
    paper: Scan  # under the paper's prior
    ours: Scan  # under a prior that has not seen the data


def main():
    arguments = options(__doc__)

    box = simulation("S", arguments).box
    # Ten sightlines through the small box are as long as one through the paper's.
    xy = simulate.random_sightlines(box, 10 if arguments.quick else 1, rng=0)
    mock = simulate.observe(box, TRUTH, xy, snr=50, floor=0.05, rng=0)
    survey, n = mock.survey, 1 if arguments.quick else 2
    temperatures = 1e4 * 2 ** np.linspace(-1, 2, 4 if arguments.quick else 10)
    betas = np.linspace(0, 0.4, 2 * n + 1)

    def papers_prior(model):
        """σ = 0.2 over 0.2 Mpc, about the density that each pixel has by itself: equation (31)."""
        return mfinv.SeparablePrior(0.2, mfinv.Exponential(0.1), mean=model.estimate(survey))

    # That prior has seen the data, so the evidence needs another: the box's own mean and rms.
    gas = mfinv.SeparablePrior(
        float(box.log_density.std()), mfinv.Exponential(0.4), mean=float(box.log_density.mean())
    )
    paper, ours = (
        mfinv.scan_equation_of_state(survey, prior, TRUTH.amplitude, temperatures, betas)
        for prior in (papers_prior, gas)
    )
    print(f"truth: {TRUTH}\n{survey}\n")
    print("   β   T̄ at which χ² = 1, with the paper's prior, and the box's")
    for beta, *boundaries in zip(betas, paper.boundary, ours.boundary, strict=True):
        print(
            f"{beta:5.2f}", *(f"{t:10,.0f}" if np.isfinite(t) else "  off grid" for t in boundaries)
        )
    best = temperatures[ours.log_evidence[:, n].argmax()]
    print(f"\n{ours}\nat the true β, the evidence is highest at {best:,.0f} K")

    print("\nat the true β:  T̄     χ²   highest density   correlation of ln ρ with the truth")
    for temperature in (2500, 5000, 1e4, 2e4):
        model = mfinv.Thermal(TRUTH.amplitude, temperature, TRUTH.beta)
        fit = mfinv.invert(survey, model, papers_prior(model), tol=1e-4)
        density = fit.on_pixels()
        print(
            f"{temperature:18,.0f}{fit.reduced_chi2:7.2f}{np.exp(density.max()):12.1f}"
            f"{np.corrcoef(density, mock.log_density.ravel())[0, 1]:16.3f}"
        )

    side_by_side = dataclasses.replace(paper, log_evidence=ours.log_evidence)
    path = arguments.output / "section_5_3.png"
    plot.save(plot.equation_of_state(side_by_side, truth=TRUTH), path)
    print(f"\nwrote {path}")
    return Findings(paper, ours)


if __name__ == "__main__":
    main()
