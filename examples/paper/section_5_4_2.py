"""§5.4.2: the strong prior on two unsaturated sightlines, in one step and in the paper's two.

python examples/paper/section_5_4_2.py --boxes boxes/    # the paper's box S
python examples/paper/section_5_4_2.py --quick           # the same cells, in a small box
"""

import dataclasses
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import save, set_up

import mfinv
from mfinv import invert_in_two_steps, simulate

MODEL = mfinv.Thermal(amplitude=0.39, temperature=1e4, beta=0.4, velocity="strong")
SNR, FLOOR = 100, 0.05
N_CANDIDATES, N_UNSATURATED = 200, 20


class Recovery(NamedTuple):
    """How well a fit matches the flux, and how its fields correlate with the true ones."""

    converged: bool
    reduced_chi2: float
    density: float
    velocity: float


def correlation(found, truth):
    return np.corrcoef(np.ravel(found), np.ravel(truth))[0, 1]


def observe(box, xy, rng=0):
    return simulate.observe(box, MODEL, xy, snr=SNR, floor=FLOOR, rng=rng)


def choose_sightlines(box):
    """Among the least absorbed, those with the least and the most gas gathered beside them."""
    xy = simulate.random_sightlines(box, N_CANDIDATES, rng=0)
    xy = xy[np.argsort(observe(box, xy).noiseless.min(axis=1))[-N_UNSATURATED:]]
    surroundings = simulate.observe(box.smoothed(box.size[0] / 16), mfinv.Linear(), xy).log_density
    densest = surroundings.max(axis=1)
    return {"isolated": xy[densest.argmin()], "near a cluster": xy[densest.argmax()]}


def show(column, mock, fits, sightline=0):
    """Flux, velocity and density on one sightline; each fit is its velocity and its density."""
    survey = mock.survey
    column[0].plot(mock.z, survey.values[survey.pixels_of(sightline)], "k", lw=0.6)
    column[1].plot(mock.z, mock.velocity[sightline], "k", lw=1.5, label="simulation")
    column[2].plot(mock.z, mock.log_density[sightline], "k", lw=1.5)
    for name, fields in fits.items():
        for axes, field in zip(column[1:], fields, strict=True):
            axes.plot(mock.z, field.reshape(mock.velocity.shape)[sightline], lw=1, label=name)
    column[2].set_xlabel("z  [Mpc/h]")


def new_figure():
    figure, panels = plt.subplots(3, 2, figsize=(11, 6), sharex=True, layout="constrained")
    for axes, label in zip(panels[:, 0], ("flux", "v  [km/s]", "log density"), strict=True):
        axes.set_ylabel(label)
    return figure, panels


def add_legend(figure, panels):
    entries = panels[1, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)


def main():
    arguments, box, prior = set_up(__doc__, "S")
    figure, panels = new_figure()
    findings = {}
    print(
        f"{'sightline':16}{'method':15}converged  reduced χ²  correlation of density  of velocity"
    )
    for column, (name, xy) in zip(panels.T, choose_sightlines(box).items(), strict=True):
        mock = observe(box, xy)
        direct = mfinv.invert(mock.survey, MODEL, prior)
        steps = invert_in_two_steps(mock.survey, MODEL, prior)
        resting = mfinv.invert(mock.survey, dataclasses.replace(MODEL, velocity=None), prior)
        fields, findings[name] = {}, {}
        for method, of_velocity, of_density in (
            ("one step", direct, direct),
            ("two steps", steps.first, steps.second),
            ("no velocities", resting, resting),  # its velocity is inferred after the fit
        ):
            velocity, density = fields[method] = (
                of_velocity.on_pixels("velocity"),
                of_density.on_pixels(),
            )
            found = findings[name][method] = Recovery(
                of_density.converged,
                of_density.reduced_chi2,
                correlation(density, mock.log_density),
                correlation(velocity, mock.velocity),
            )
            print(f"{name:16}{method:15}" + "{!s:>9}{:12.2f}{:24.2f}{:13.2f}".format(*found))
        show(column, mock, {method: fields[method] for method in ("one step", "two steps")})
        column[0].set_title(name)
    add_legend(figure, panels)
    save(figure, arguments.output / "section_5_4_2.png")
    return findings


if __name__ == "__main__":
    main()
