"""What the paper's experiments share: their options, and its two simulated boxes.

Each experiment's ``main`` prints its findings, draws them, and returns them for the tests.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mfinv
from mfinv import simulate

H = 0.5  # the paper's lengths are Mpc with this h
REDSHIFT = 2.0
# The paper's Table 1, with the line of sight last and its Mpc turned into Mpc/h.
SHAPES = {"S": (256, 256, 512), "B": (128, 128, 1024)}
QUICK_SHAPES = {"S": (48, 48, 48), "B": (32, 32, 128)}
CELLS = {"S": 12.5 / 256, "B": 50 / 128}


@dataclass
class Simulation:
    name: str
    box: simulate.Box
    radius: np.ndarray
    variance: np.ndarray


def options(description):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small box, in a few seconds")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument("--boxes", type=Path, help="folder in which to keep the boxes for reuse")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def simulation(name, arguments):
    """Simulate one box, unless the folder of boxes holds it already."""
    shape, folder = (QUICK_SHAPES if arguments.quick else SHAPES)[name], arguments.boxes
    if folder is not None:
        box_file, variance_file = folder / f"{name}.h5", folder / f"{name}_variance.txt"
        if box_file.exists() and variance_file.exists():
            box = simulate.Box.load(box_file)
            if box.shape != shape:
                raise SystemExit(f"{box_file} has shape {box.shape}: choose another folder")
            return Simulation(name, box, *np.loadtxt(variance_file, unpack=True))
    particles = simulate.evolve(shape, CELLS[name] * np.array(shape), REDSHIFT, rng=0)
    result = Simulation(name, particles.smoothed(shape), *variance_of_particles(particles, shape))
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        result.box.save(box_file)
        table = np.column_stack([result.radius, result.variance])
        np.savetxt(variance_file, table, header="radius (Mpc/h), variance")
    return result


def variance_of_particles(particles, shape):
    """As in the paper: on a mesh twice as fine, less the variance of counting particles."""
    cell = particles.size[0] / shape[0]
    radius = cell * 2 ** np.arange(0, np.log2(min(shape) / 4) + 0.1, 0.5)
    fine = particles.cloud_in_cell([2 * n for n in shape])
    variance = simulate.measure_variance(fine, radius, window="cloud_in_cell")
    return radius, variance - cell**3 / (4 / 3 * np.pi * radius**3)


def set_up(description, name):
    """The options, one of the boxes, and the prior measured in it."""
    arguments = options(description)
    box = simulation(name, arguments).box
    measured = simulate.measure_covariances(box)
    print(box, measured, sep="\n")
    return arguments, box, mfinv.PowerSpectrumPrior.from_covariances(measured, box.size)


def save(figure, path):
    figure.savefig(path, dpi=100)
    print(f"wrote {path}")
