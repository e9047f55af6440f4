"""§5.4.1: the velocity filter, and Q against the number and separation of sightlines.

python examples/paper/section_5_4_1.py --boxes boxes/    # the paper's box B
python examples/paper/section_5_4_1.py --quick           # the same cells, in a small box
"""

import dataclasses
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import CELLS, H, save, set_up

import mfinv
from mfinv import simulate, velocity_filter

CELL = CELLS["B"]
EXAMPLE_STRIDE = 3  # cells: the paper's 2.4 Mpc


class Findings(NamedTuple):
    filter_peak: float  # Mpc from its centre
    quality: dict  # by the bundle's side and then "measured" or "predicted": Q at each separation
    centre_and_corners: dict  # "measured" and "predicted" Q, in the largest bundle


def exact_mock(box, n, stride):
    xy = simulate.regular_sightlines(box, stride * CELL, n)
    return simulate.observe(box, mfinv.Linear(), xy, snr=None)


def scan(axes, box, prior, n, strides):
    """Q for one size of bundle: in the box, and in a universe that has the box's spectrum."""
    strides = [stride for stride in strides if (n - 1) * stride < box.shape[0]]
    mocks = [exact_mock(box, n, stride) for stride in strides]
    in_box = [mfinv.quality_factor(prior, mock) for mock in mocks]
    unbounded = dataclasses.replace(prior, box_size=None)
    rows = {
        "measured": [quality.measured for quality in in_box],
        "predicted": [quality.predicted for quality in in_box],
        "without the box": [mfinv.quality_factor(unbounded, m.survey).predicted for m in mocks],
    }
    separations = np.array(strides) * CELL / H
    print(f"\n{f'{n} × {n}, Mpc apart':20}" + "".join(f"{s:6.1f}" for s in separations))
    for name, row in rows.items():
        best = f"   best at {separations[np.argmax(row)]:.1f}"
        print(f"{name:20}" + "".join(f"{q:6.2f}" for q in row) + best)
    (line,) = axes.plot(separations, rows["measured"], "o", ms=4, label=f"{n} × {n}")
    axes.plot(separations, rows["predicted"], color=line.get_color(), lw=1)
    return rows


def main():
    arguments, box, prior = set_up(__doc__, "B")
    sides = (3, 5) if arguments.quick else (3, 5, 11)
    strides = (2, 6) if arguments.quick else (1, 3, 5, 6, 7, 8, 9, 10, 12, 16, 20, 26, 32, 40)
    figure, panels = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    of_filter, of_scan, of_sky, of_line = panels.flat

    separation = CELL * np.arange(-32, 33)
    scaled = dataclasses.replace(prior, kms_per_mpc=box.kms_per_mpc)
    kernel = velocity_filter(scaled, separation, CELL, sigma=0.2)
    filter_peak = abs(separation[kernel.argmax()]) / H
    print(f"the filter peaks {filter_peak:.1f} Mpc from its centre")
    of_filter.plot(separation / H, kernel * H)
    of_filter.set(
        xlabel="z − z'  [Mpc]", ylabel="K  [km/s per Mpc]", title="One sightline's filter"
    )

    print("one sightline:", mfinv.quality_factor(prior, exact_mock(box, 1, 1)))
    scans = {n: scan(of_scan, box, prior, n, strides) for n in sides}
    of_scan.set(xlabel="separation  [Mpc]", ylabel="Q", title="Measured (points) and predicted")
    of_scan.legend(frameon=False)

    n, centre_and_corners = sides[-1], {}
    quality = mfinv.quality_factor(prior, exact_mock(box, n, EXAMPLE_STRIDE))
    print(f"\n{n} × {n} sightlines 2.3 Mpc apart, at the centre and at the corners:")
    for name in ("measured", "predicted"):
        on_sky = getattr(quality, f"{name}_by_sightline").reshape(n, n)
        centre_and_corners[name] = on_sky[n // 2, n // 2], on_sky[:: n - 1, :: n - 1].mean()
        print("{:20}{:6.2f}{:6.2f}".format(name, *centre_and_corners[name]))
    figure.colorbar(of_sky.imshow(on_sky, origin="lower"), label="predicted Q")
    of_sky.set(title=f"{n} × {n} sightlines, 2.3 Mpc apart", xticks=[], yticks=[])

    for n in (1, *sides[-2:]):
        mock = exact_mock(box, n, EXAMPLE_STRIDE)
        centre = mfinv.Lines(mock.survey.xy[n * n // 2], mock.z)
        velocity = mfinv.invert(mock.survey, mfinv.Linear(), prior).mean(centre, "velocity")
        of_line.plot(mock.z / H, velocity[0], lw=1, label=f"{n} × {n}")
    of_line.plot(mock.z / H, mock.velocity[n * n // 2], "k", lw=1, label="simulation")
    of_line.set(xlabel="z  [Mpc]", ylabel="v  [km/s]", title="The central sightline")
    of_line.set_xlim(0, min(box.size[2] / H, 300))
    of_line.legend(frameon=False, ncols=4, fontsize=8)
    save(figure, arguments.output / "section_5_4_1.png")
    return Findings(filter_peak, scans, centre_and_corners)


if __name__ == "__main__":
    main()
