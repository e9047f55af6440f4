"""How matter moves: particles that follow Zel'dovich's approximation, and the tides upon them."""

import copy
import functools

import numpy as np
from scipy.linalg import toeplitz

from mfinv._support import Floats
from mfinv.grid import Grid
from mfinv.mesh import (
    Mesh,
    Modes,
    count_adjoint,
    count_change,
    count_moved,
    divergence,
    downhill,
    laplacian,
)
from mfinv.priors import InitialConditions

_PER_AXIS = 4  # of the tides' waves
# Wavenumbers along z, in h/Mpc. On CLAMATO, carrying waves up to 1.0, 1.5 and 2.5 left 78%, 45% and
# 37% of the misfit's curvature along the longest waves. The cost goes as the square of that limit.
_SLIDING_BELOW, _CARRIED_BELOW = 0.25, 1.5


def green(mesh: Mesh) -> Floats:
    """∇⁻² for each mode, a little sharpened.

    Counting the particles and reading the count each blur by a cloud. Undoing that to second order
    gives the waves that sightlines share their full power, and the shortest are left alone.
    """
    area = mesh.cell[0] ** 2
    return mesh.isotropic(lambda k: -(k**-2.0) - area / 6 * np.exp(-(k**2) * area / 4))


class Flow:
    """Particles that a potential φ displaces by Zel'dovich's ``ψ = −∇φ``, where ``∇²φ = δ``.

    There is one a cell. It starts half way between the nodes, where the count responds linearly to
    a small displacement. The ``moves`` are in cells, with the shape ``(nx, ny, 3, nz)``.
    """

    def __init__(self, potential: Floats, cell: float) -> None:
        self._potential = potential
        self.per_area = cell**-2
        self.moves = downhill(potential, np.full(3, self.per_area))

    def shifted(self, along_z: Floats) -> "Flow":
        """The same particles, each moved on by so many cells."""
        other = copy.copy(self)
        other.moves = self.moves.copy()
        other.moves[:, :, 2] += along_z
        return other

    def count(self, masses: Floats | None = None) -> Floats:
        """The count of the particles in real space, or the sum of their ``masses``."""
        masses = np.ones_like(self._potential) if masses is None else masses
        return count_moved(self.moves, 1.0, masses)

    @functools.cached_property
    def contrast(self) -> Floats:
        """δ where each particle started, a little smoothed."""
        return laplacian(self._potential, self.per_area)


class RedshiftedGas:
    """The particles in redshift space, and the derivatives of their density.

    ``stretch`` multiplies their moves along z. They are counted with the weights
    ``exp(clumping · δ)``, since gas that has fallen together absorbs more for its mass.
    """

    def __init__(self, flow: Flow, stretch: float, clumping: float) -> None:
        self._flow, self._clumping = flow, clumping
        masses = clumping * flow.contrast
        np.exp(masses, out=masses)
        self._particles = flow.moves, stretch, masses

    def density(self) -> Floats:
        """ρ_s on the nodes."""
        return count_moved(*self._particles)

    def change(self, other: Flow) -> Floats:
        """The derivative of the density along the potential of an ``other`` flow."""
        return count_change(*self._particles, other.moves, self._clumping * other.contrast)

    def pull(self, on_density: Floats) -> tuple[Floats, float, float]:
        """From a derivative by the density to those by the potential, stretch and clumping."""
        flow = self._flow
        on_moves, on_log_mass, on_stretch = count_adjoint(*self._particles, on_density)
        on_potential = divergence(on_moves, np.full(3, flow.per_area))
        on_potential += laplacian(on_log_mass, self._clumping * flow.per_area)
        return on_potential, on_stretch, float(np.vdot(on_log_mass, flow.contrast))


class TidalWaves:
    """A few plane waves that stand for the cell of wavenumbers around zero, in linear theory.

    Matter beyond the grid stretches and shears all of it. The spectra can hardly tell, so these
    waves keep their prior, and only widen the errors of the velocity and the real-space density.
    """

    def __init__(self, mesh: Mesh, grid: Grid, prior: InitialConditions) -> None:
        steps = (np.arange(_PER_AXIS) + 0.5) / _PER_AXIS - 0.5
        fractions = np.stack(np.meshgrid(steps, steps, steps[steps > 0])).reshape(3, -1)
        k = 2 * np.pi * fractions / np.array(mesh.size)[:, None]
        length = np.linalg.norm(k, axis=0)
        variance = prior.power(length) / mesh.volume / len(length)
        self._amplitudes = np.sqrt(variance) * k[2] / length**2
        self._waves = [
            np.exp(1j * np.outer(axis, along)).astype(np.complex64)
            for axis, along in zip((grid.x, grid.y, grid.z), k, strict=True)
        ]
        self.shape = (len(length), 2)

    def displacement(self, unknowns: Floats) -> Floats:
        """That along z on the grid, in h⁻¹ Mpc, for unit Gaussians of this object's ``shape``."""
        x, y, z = self._waves
        weights = (self._amplitudes * (unknowns @ [1, 1j])).astype(np.complex64)
        return np.asarray(((x[:, None] * y * weights) @ z.T).real)


class Slide:
    """Lets a long wave move gas along z, while what the spectra see of that gas stays in place.

    A change of the long waves shifts the survey's gas by some s(z) in redshift space, and the data
    resist that. So the ripples w of the initial field are carried back by as much.

    Parameters
    ----------
    mesh : Mesh
    shifts : ndarray
        For each mode, the amplitude of the wave of s(z) that a unit of it causes, in h⁻¹ Mpc.

    Notes
    -----
    The ripples change by ``A w = s ∂w/∂z + w (∂s/∂z) / 2``. Among wavenumbers along z, A is the
    matrix ``i (k + k′) s(k − k′) / 2``. It is anti-Hermitian, so the finite change
    ``(1 − A/2)⁻¹ (1 + A/2)`` is a rotation, which alters neither the prior nor any volume.
    """

    def __init__(self, mesh: Mesh, shifts: Modes) -> None:
        k = mesh.wavenumbers(2).ravel()[1:-1].astype(float)
        k = k[: max(1, np.count_nonzero(k < _CARRIED_BELOW))]
        self._n_sliding = np.count_nonzero(k[:-1] < _SLIDING_BELOW)
        self._sliding = np.s_[..., 1 : 1 + self._n_sliding]
        self._carried = np.s_[..., 1 : 1 + len(k)]
        self._shifts = shifts[self._sliding].copy()
        self._derivative = 0.5j * (k[:, None] + k)

    def carry(self, modes: Modes, move: Modes) -> None:
        """Rotate the modes in place, to make up for a move of the long ones."""
        shift = np.zeros(len(self._derivative), complex)
        shift[1 : 1 + self._n_sliding] = (self._shifts * move[self._sliding]).sum(axis=(0, 1))
        half = self._derivative * toeplitz(shift) / 2
        identity = np.eye(len(half))
        rotation = np.linalg.solve(identity - half, identity + half)
        ripples = self._ripples(modes)
        ripples[:] = ripples @ rotation.T.astype(modes.dtype)

    def add_force(self, modes: Modes, force: Modes) -> None:
        """Add to the force on each long wave that on the ripples which it carries."""
        work = self._derivative * (self._ripples(force).conj().T @ self._ripples(modes))
        lags = range(1, 1 + self._n_sliding)
        on_shift = np.array([work.trace(-lag) + work.trace(lag).conj() for lag in lags])
        force[self._sliding] += (self._shifts * on_shift.astype(modes.dtype)).conj()

    def _ripples(self, modes: Modes) -> Modes:
        """A view, with a row for each wavenumber across the line of sight."""
        return modes.reshape(-1, modes.shape[2])[self._carried]
