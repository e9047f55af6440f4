"""Particles of equal mass in a periodic box."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, VELOCITY, Floats, finite_floats, require_memory
from mfinv.errors import InputError
from mfinv.mesh import Mesh, Shape, assign, box_size
from mfinv.simulate._box import Box, field_values
from mfinv.simulate._smoothing import smooth


class Particles:
    """Particles of equal mass in a periodic box, from :func:`evolve` or from your own simulation.

    Parameters
    ----------
    positions : array_like, shape (n, 3)
        In comoving h⁻¹ Mpc. They are wrapped into the box.
    velocities : array_like, shape (n, 3)
        Peculiar velocities in km/s.
    size, redshift, kms_per_mpc
        As for :class:`Box`.
    """

    def __init__(
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        size: ArrayLike,
        redshift: float | None = None,
        kms_per_mpc: float = 100.0,
    ) -> None:
        self.size = box_size(size)
        self.redshift = redshift
        self.kms_per_mpc = kms_per_mpc
        given = finite_floats(positions, "positions", LENGTH)
        self.velocities: Floats = field_values(velocities, "velocities", VELOCITY)
        if given.shape[1:] != (3,) or not len(given) or given.shape != self.velocities.shape:
            raise InputError(
                f"positions and velocities must both have shape (n, 3), "
                f"not {given.shape} and {self.velocities.shape}"
            )
        self.positions: Floats = np.mod(given, self.size, order="C")
        self.positions.flags.writeable = False

    def smoothed(self, shape: Shape) -> Box:
        """Density and velocity on a mesh of ``shape``, by the paper's adaptive smoothing.

        Notes
        -----
        Each particle is a Gaussian whose width is the rms distance to its six nearest
        neighbours, cut at three widths along each axis and renormalised. Where the paper sums
        it over 27 points in a cell, it is integrated over the cell. A cell that no particle
        reaches gets a thousandth of the mean density, and the velocity of its neighbours.
        """
        mesh = Mesh(shape, self.size)
        require_memory(
            76.0 * len(self) + 32.0 * mesh.n_cells,
            f"smoothing {len(self):,} particles onto {mesh.n_cells:,} cells",
            "use fewer cells",
        )
        density, velocity = smooth(mesh, self.positions, self.velocities[:, 2])
        return Box(density, velocity, self.size, self.redshift, self.kms_per_mpc)

    def cloud_in_cell(self, shape: Shape) -> Box:
        """The density alone, by cloud-in-cell assignment.

        Its window is known, so measurements can undo it, but it leaves cells empty in voids.
        """
        mesh = Mesh(shape, self.size)
        mesh.require_memory(9, "a density field")
        density = assign(mesh, self.positions, offset=0.5)
        density *= mesh.n_cells / len(self)
        return Box(density, None, self.size, self.redshift, self.kms_per_mpc)

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        when = "" if self.redshift is None else f" at redshift {self.redshift:g}"
        return f"Particles({len(self):,} in {' × '.join(f'{s:g}' for s in self.size)} Mpc/h{when})"
