"""The linear density from which structure grew."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from pylops import LinearOperator

from mfinv._support import LENGTH, Floats, non_negative, positive, storable
from mfinv.cosmology import VOLUME
from mfinv.errors import InputError
from mfinv.lines import Lines
from mfinv.mesh import Mesh
from mfinv.operators import SymmetricOperator
from mfinv.priors._base import StationaryPrior
from mfinv.priors._tabulated import tabulate
from mfinv.priors.forest import growth_rate, linear_power

INITIAL = "initial"
_HIGHEST_REDSHIFT = 10.0


@storable
@dataclass(frozen=True, eq=False, repr=False)
class InitialConditions(StationaryPrior):
    """The Gaussian density contrast of linear theory, on a padded grid: the prior of `Gravity`.

    Parameters
    ----------
    redshift : float
        That of the survey. The field, ``"initial"``, is as linear growth would have it then.
    power : callable, or a table ``(k, P)``, optional
        The linear spectrum at that redshift, in (h⁻¹ Mpc)³ against k in h/Mpc. By default it is
        that of Planck 2018.
    growth_rate : float, optional
        The f of linear theory, by default also Planck's.
    cell : float
        The side of the grid's cells, in h⁻¹ Mpc. Time and memory go as its inverse cube.
    padding : float
        The least distance, in h⁻¹ Mpc, by which the grid is longer than the survey on each axis.
        The grid is periodic, so this keeps opposite faces of the survey apart.
    """

    redshift: float
    power: Any = None
    growth_rate: Any = None
    _: KW_ONLY
    cell: float = 1.25
    padding: float = 16.0

    def __post_init__(self) -> None:
        redshift = non_negative(self.redshift, "redshift")
        if redshift > _HIGHEST_REDSHIFT:
            raise InputError(f"redshift is that of the survey, not of the start: {redshift:g}")
        power, rate = self.power, self.growth_rate
        power = functools.partial(linear_power, redshift=redshift) if power is None else power
        vars(self).update(
            redshift=redshift,
            power=tabulate(power, "the power spectrum", VOLUME),
            growth_rate=positive(growth_rate(redshift) if rate is None else rate, "growth_rate"),
            cell=positive(self.cell, "cell", LENGTH),
            padding=non_negative(self.padding, "padding", LENGTH),
        )
        if not self.sigma > 0:
            raise InputError("the power spectrum is zero for every wave that the grid holds")

    @property
    def fields(self) -> tuple[str, ...]:
        return (INITIAL,)

    @property
    def sigma(self) -> float:  # type: ignore[override]
        """About the standard deviation in one cell."""
        return math.sqrt(self._shells[1].sum())

    def correlation(self, across: Floats, along: Floats) -> Floats:
        k, variances = self._shells
        waves = np.sinc(np.hypot(across, along)[..., None] * k / math.pi)
        return np.asarray(waves @ variances / variances.sum())

    def between(self, target: Lines, source: Lines) -> LinearOperator:
        """C_0 among the columns of a periodic grid of this prior's cells.

        Parameters
        ----------
        target, source : Lines
            One and the same object, which holds every column of the grid.
        """
        axes = [np.unique(values) for values in (*source.xy.T, source.z)]
        columns = np.stack(np.meshgrid(*axes[:2], indexing="ij"), axis=-1).reshape(-1, 2)
        is_grid = all(len(axis) > 1 and np.allclose(np.diff(axis), self.cell) for axis in axes)
        if target is not source or not is_grid or not np.array_equal(columns, source.xy):
            raise InputError("InitialConditions describes a whole grid: use it with mfinv.Gravity")
        shape = [len(axis) for axis in axes]
        mesh = Mesh(shape, np.multiply(shape, self.cell), np.float64)
        return MeshCovariance(mesh, power_on(mesh, self) / self.cell**3)

    @functools.cached_property
    def _shells(self) -> tuple[Floats, Floats]:
        """Wavenumbers in a sphere as large as the grid's cube of them, and the variance at each."""
        edges = np.linspace(0, (6 * math.pi**2) ** (1 / 3) / self.cell, 513)
        k = (edges[1:] + edges[:-1]) / 2
        return k, self.power(k) * np.diff(edges**3) / (6 * math.pi**2)

    def __repr__(self) -> str:
        return (
            f"InitialConditions(redshift {self.redshift:g}; cells of {self.cell:g} Mpc/h with "
            f"rms {self.sigma:.3g}; padding {self.padding:g} Mpc/h)"
        )


def power_on(mesh: Mesh, prior: InitialConditions) -> Floats:
    """P at each mode of a mesh.

    A wave straight along a narrow mesh stands for many that lean, and that move gas far less
    along z. It gets the power that gives their velocities.
    """
    power, along = mesh.isotropic(prior.power), mesh.wavenumbers(2)[0, 0, 1:]
    shares = (np.arange(16) + 0.5) / 16
    across = np.hypot(np.pi * shares[:, None] / mesh.size[0], np.pi * shares / mesh.size[1])
    k = np.hypot(across.reshape(-1, 1), along)
    power[0, 0, 1:] = np.mean(prior.power(k) * (along / k) ** 4, axis=0)
    return power


class MeshCovariance(SymmetricOperator):
    """The covariance of a stationary field on a periodic mesh.

    Notes
    -----
    ``C = F⁻¹ diag(spectrum) F``, where F is the Fourier transform and the spectrum is P(k) over the
    volume of a cell.
    """

    def __init__(self, mesh: Mesh, spectrum: Floats) -> None:
        super().__init__(mesh.shape, "C0")
        self._mesh, self._spectrum = mesh, spectrum

    def forward(self, x: Floats) -> Floats:
        return self._mesh.to_field(self._mesh.transform(x) * self._spectrum)
