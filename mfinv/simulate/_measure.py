"""Statistics of a box (the paper's §5.1.2 and appendices B and C), and the scores of its maps."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pyfftw.interfaces.scipy_fft import dctn

from mfinv._support import Floats, Ints, finite_floats, one_of
from mfinv.cosmology import radii, top_hat, wavenumbers
from mfinv.errors import InputError
from mfinv.mesh import Mesh, box_size
from mfinv.parallel import get_threads, in_parallel
from mfinv.simulate._box import Box, require_box

_FIELDS = ("density", "log_density", "velocity")
# How many times the field was averaged over a cell.
_WINDOWS = {"none": 0, "cell": 1, "cloud_in_cell": 2}


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredPower:
    """A power spectrum averaged in shells. Call it as ``power(k)``, or hand it to a prior.

    As a function it is flat below the first shell, and zero above ``nyquist``: the box knows
    nothing of finer scales.

    Attributes
    ----------
    k, power, n_modes : ndarray
        For each shell: the mean wavenumber in h/Mpc, the mean power, and the number of modes,
        with k and −k counted apart. The relative scatter of Gaussian power is √(2 / n_modes).
    nyquist : float
        The highest wavenumber that the box resolves along every axis, in h/Mpc.
    """

    k: Floats
    power: Floats
    n_modes: Ints
    nyquist: float

    def __call__(self, k: ArrayLike) -> Floats:
        """P(k), interpolated in log k and log P."""
        k = wavenumbers(k)
        log_power = np.log(np.maximum(self.power, np.finfo(float).tiny))
        inside = np.interp(np.log(np.maximum(k, self.k[0])), np.log(self.k), log_power)
        return np.where(k <= self.nyquist * (1 + 1e-6), np.exp(inside), 0.0)

    def __repr__(self) -> str:
        return f"MeasuredPower({len(self.k)} shells; k {self.k[0]:.3g} to {self.k[-1]:.3g} h/Mpc)"


@dataclass(frozen=True, eq=False, repr=False)
class Covariances:
    """How the log density γ and the line-of-sight velocity v of a box vary together.

    Attributes
    ----------
    mean : float
        The mean of γ.
    power : MeasuredPower
        The spectrum of γ.
    growth_rate : float
        The f with which linear theory, v(k) = i f kms_per_mpc (k_z/k²) γ(k), fits v best.
    response : ndarray
        The same in each shell of ``power``.
    residual_power : MeasuredPower
        What ``response`` leaves unexplained: the spectrum of v is
        (kms_per_mpc k_z/k²)² (response² power + residual_power).
    across, along : ndarray
        Separations across the line of sight, from 0, and along it, of either sign, in Mpc/h.
    log_density, cross, velocity : ndarray, shape (len(across), len(along))
        The covariances ⟨γ(0) γ(r)⟩, ⟨γ(0) v(r)⟩ and ⟨v(0) v(r)⟩, with v in km/s.
    """

    mean: float
    power: MeasuredPower
    growth_rate: float
    response: Floats
    residual_power: MeasuredPower
    across: Floats
    along: Floats
    log_density: Floats
    cross: Floats
    velocity: Floats

    def __repr__(self) -> str:
        return (
            f"Covariances(log density {self.mean:.3g} ± {self.log_density.max() ** 0.5:.3g}, "
            f"velocity {self.velocity.max() ** 0.5:.3g} km/s rms, "
            f"growth rate {self.growth_rate:.3g})"
        )


def measure_power(box: Box, field: str = "density", *, window: str = "none") -> MeasuredPower:
    """The power spectrum of a box, up to the Nyquist frequency of its coarsest axis.

    Parameters
    ----------
    box : Box
        What is measured.
    field : {"density", "log_density", "velocity"}
        Which of its fields.
    window : {"none", "cell", "cloud_in_cell"}
        The blurring to undo. "cell" is the paper's correction for nearest-grid-point damping.
    """
    mesh = _mesh_of(box)
    power_on = _power_of_modes(mesh, box, field, window)
    n_modes, k, power = _in_shells(mesh, power_on)
    return MeasuredPower(k, power, n_modes.astype(int), _nyquist(mesh))


def measure_variance(
    box: Box, radius: ArrayLike, field: str = "density", *, window: str = "none"
) -> Floats:
    """The variance of a box in spheres. For the theory, see :func:`top_hat_variance`.

    Parameters
    ----------
    radius : array_like
        The radii of the spheres, in Mpc/h.
    box, field, window
        As for :func:`measure_power`.
    """
    radius = radii(radius)
    mesh = _mesh_of(box)
    power_on = _power_of_modes(mesh, box, field, window)
    # Shells so thin that the sphere's window hardly changes across one.
    edges = np.geomspace(np.pi / max(mesh.size), 2 * np.pi / mesh.cell.min(), 4000)
    n_modes, k, power = _in_shells(mesh, power_on, edges)
    return np.asarray(top_hat(radius[..., None] * k) ** 2 @ (n_modes * power) / mesh.volume)


def measure_covariances(box: Box) -> Covariances:
    """The covariances of log density and velocity, which the paper takes as priors (§5.1.2).

    Parameters
    ----------
    box : Box
        It must have a velocity.

    Examples
    --------
    >>> box = mfinv.simulate.lognormal(16, 40.0, rng=0)
    >>> measured = mfinv.simulate.measure_covariances(box)
    >>> prior = mfinv.PowerSpectrumPrior(measured.power, measured.growth_rate, measured.mean)
    """
    mesh = _mesh_of(box)
    log_density = box.log_density
    gamma, v = mesh.transform(log_density), mesh.transform(_field(box, "velocity"))
    gamma[0, 0, 0] = v[0, 0, 0] = 0
    kz = mesh.derivative(2)[0]

    def products(i: int, k: Floats) -> Iterable[Floats]:
        kernel = box.kms_per_mpc * kz / np.where(k > 0, k, 1) ** 2
        linear = 1j * kernel * gamma[i]
        # Waves across the line of sight say nothing of the relation, so their v is left out.
        seen = np.abs(v[i]) ** 2 * (kz != 0)
        return (
            np.abs(gamma[i]) ** 2,
            kernel**2,
            np.abs(linear) ** 2,
            (v[i] * linear.conj()).real,
            seen,
        )

    n_modes, k, power, kernel, predicted, shared, actual = _in_shells(mesh, products)
    if not predicted.any():
        raise InputError("the box's density does not vary along the line of sight")
    response = shared / np.where(predicted > 0, predicted, np.inf)
    residual = np.maximum(actual - response * shared, 0) / np.where(kernel > 0, kernel, np.inf)

    def spectrum(squared_modes: Floats) -> MeasuredPower:
        scaled = squared_modes * mesh.volume / mesh.n_cells**2
        return MeasuredPower(k, scaled, n_modes.astype(int), _nyquist(mesh))

    rings = _Rings(mesh)
    log_density_covariance, cross, velocity = (
        rings.average(mesh.to_field(first.conj() * second)) / mesh.n_cells
        for first, second in ((gamma, gamma), (gamma, v), (v, v))
    )
    return Covariances(
        mean=float(log_density.mean(dtype=float)),
        power=spectrum(power),
        growth_rate=float((n_modes @ shared) / (n_modes @ predicted)),
        response=response,
        residual_power=spectrum(residual),
        across=rings.across,
        along=rings.along,
        log_density=log_density_covariance,
        cross=cross,
        velocity=velocity,
    )


class _Rings:
    """Groups the separations on a mesh into rings around the line of sight, one cell wide."""

    def __init__(self, mesh: Mesh) -> None:
        x, y, z = (np.fft.fftfreq(n) * side for n, side in zip(mesh.shape, mesh.size, strict=True))
        distance = np.hypot(x[:, None], y)
        ring = np.rint(distance / mesh.cell[:2].min())
        numbers = np.unique(ring[distance <= min(mesh.size[:2]) / 2])
        self._members = [ring == number for number in numbers]
        self.across = np.array([distance[members].mean() for members in self._members])
        self.along = np.fft.fftshift(z)

    def average(self, field: Floats) -> Floats:
        means = [field[members].mean(axis=0, dtype=float) for members in self._members]
        return np.fft.fftshift(means, axes=1)


def _mesh_of(box: Box) -> Mesh:
    return Mesh(require_box(box).shape, box.size)


def _nyquist(mesh: Mesh) -> float:
    return float(np.pi / mesh.cell.max())


def _field(box: Box, name: str) -> Floats:
    values: Floats | None = getattr(box, one_of(name, "field", _FIELDS))
    if values is None:
        raise InputError("this box has no velocity")
    return values


def _power_of_modes(
    mesh: Mesh, box: Box, field: str, window: str
) -> Callable[[int, Floats], Iterable[Floats]]:
    """A function that gives the power of every mode on one plane."""
    order = _WINDOWS[one_of(window, "window", _WINDOWS)]
    modes = mesh.transform(_field(box, field))
    x, y, z = (
        np.sinc(mesh.wavenumbers(axis) * mesh.cell[axis] / (2 * np.pi)) ** (-2 * order)
        for axis in range(3)
    )
    across = y[0] * z[0] * mesh.volume / mesh.n_cells**2
    return lambda i, k: [np.abs(modes[i]) ** 2 * across * x[i]]


def _in_shells(
    mesh: Mesh, quantities: Callable[[int, Floats], Iterable[Floats]], edges: Floats | None = None
) -> Floats:
    if edges is None:
        edges = _shell_edges(2 * np.pi / max(mesh.size), _nyquist(mesh))
    # The transform of a real field stores only one of each pair k and −k, save on two planes.
    multiplicity = np.where(mesh.derivative(2).ravel() == 0, 1.0, 2.0)
    return _shell_means(
        [mesh.wavenumbers(axis) for axis in range(3)], multiplicity, edges, quantities
    )


def _shell_edges(lowest: float, highest: float, per_decade: int = 12) -> Floats:
    """Edges evenly spaced in log k, but never closer than half of the ``lowest`` wavenumber."""
    edges = [0.75 * lowest]
    while edges[-1] <= highest:
        edges.append(max(edges[-1] + lowest / 2, edges[-1] * 10 ** (1 / per_decade)))
    edges[-1] = highest * (1 + 1e-6)
    return np.array(edges)


def _shell_means(
    axes: Sequence[Floats],
    multiplicity: Floats | float,
    edges: Floats,
    quantities: Callable[[int, Floats], Iterable[Floats]],
) -> Floats:
    """For each shell that holds a mode: their number, mean k and the mean of each quantity.

    ``axes`` are the three components of k, and each mode along the last counts ``multiplicity``
    times. ``quantities(i, k)`` gives its values on plane ``i``, whose moduli are ``k``.
    """
    kx, ky, kz = (np.ravel(axis).astype(float) for axis in axes)
    across = ky[:, None] ** 2 + kz**2
    weight = np.broadcast_to(multiplicity, across.shape)

    def sum_planes(start: int, stop: int) -> Floats:
        sums = []
        for i in range(start, stop):
            k = np.sqrt(kx[i] ** 2 + across)
            shell = np.searchsorted(edges, k.ravel())
            columns = (1, k, *quantities(i, k))
            sums.append([np.bincount(shell, (weight * c).ravel(), len(edges) + 1) for c in columns])
        return np.asarray(np.sum(sums, axis=0))

    totals: Floats = np.sum(in_parallel(sum_planes, len(kx), across.size), axis=0)[:, 1:-1]
    totals = totals[:, totals[0] > 0]
    totals[1:] /= totals[0]
    return totals


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """The agreement of a map with the truth. It prints as a table.

    Attributes
    ----------
    smoothing : ndarray
        The widths, in Mpc/h, of the Gaussians with which both were smoothed.
    correlation, rms_error, rms_truth : ndarray
        For each width: Pearson's coefficient, the rms difference (any offset included) and the
        truth's standard deviation, which is the error of the best uniform map. The correlation
        is NaN if either is uniform.
    k, cross_correlation : ndarray
        Shells of wavenumber in h/Mpc, and P_mt / √(P_mm P_tt) in each.
    """

    smoothing: Floats
    correlation: Floats
    rms_error: Floats
    rms_truth: Floats
    k: Floats
    cross_correlation: Floats

    def __repr__(self) -> str:
        rows = zip(self.smoothing, self.correlation, self.rms_error, self.rms_truth, strict=True)
        lines = [f"{s:17.3g}{r:13.3f}{error:11.3g}{truth:14.3g}" for s, r, error, truth in rows]
        return "\n".join(["smoothing (Mpc/h)  correlation  rms error  rms of truth", *lines])


def score(
    estimate: ArrayLike,
    truth: Box | ArrayLike,
    size: ArrayLike | None = None,
    *,
    smoothing: ArrayLike | None = None,
) -> Score:
    """Compare a map with the truth, by smoothing scale and by wavenumber.

    Parameters
    ----------
    estimate : array_like, shape (nx, ny, nz)
        Such as ``posterior.mean(box.grid)``.
    truth : Box or array_like
        A box stands for its log density. An array may be any field, or a part of one.
    size : float or three of them
        The sides in Mpc/h of the region that the arrays fill. A box knows its own.
    smoothing : array_like, optional
        Gaussian widths in Mpc/h. By default none, then 1, 2, 4… cells.

    Notes
    -----
    A map is not periodic, so both fields are mirrored at the faces: the modes are cosines.
    """
    if isinstance(truth, Box):
        if size is not None:
            raise InputError("give size only with an array: a Box knows its own")
        truth, size = truth.log_density, truth.size
    if size is None:
        raise InputError("give size, the sides in Mpc/h of the region that the arrays fill")
    estimate, truth = finite_floats(estimate, "the map"), finite_floats(truth, "the truth")
    if truth.ndim != 3 or estimate.shape != truth.shape or truth.size < 2:
        raise InputError(
            f"the map and the truth must share one 3D shape, not {estimate.shape} and "
            f"{truth.shape}: make the map on box.grid"
        )
    sides = np.array(box_size(size))
    axes = [np.pi * np.arange(n) / side for n, side in zip(truth.shape, sides, strict=True)]
    resolved = np.array(truth.shape) > 1
    cell, shortest = (sides / truth.shape)[resolved].max(), sides[resolved].min()
    if smoothing is None:
        smoothing = [0, *(cell * 2**n for n in range(8) if cell * 2**n <= shortest / 8)]
    widths = radii(smoothing).ravel()

    offset = estimate.mean() - truth.mean()
    mapped, true = _cosine_modes(estimate), _cosine_modes(truth)
    products = (mapped**2, true**2, mapped * true)
    map_variance, true_variance, covariance, misfit = (
        np.array([_smoothed_sum(product, axes, float(width)) for width in widths]) / truth.size
        for product in (*products, (mapped - true) ** 2)
    )
    edges = _shell_edges(2 * np.pi / sides[resolved].max(), np.pi / cell, per_decade=8)
    _, k, *spectra = _shell_means(axes, 1.0, edges, lambda i, k: [p[i] for p in products])
    return Score(
        smoothing=widths.copy(),
        correlation=_coefficient(map_variance, true_variance, covariance),
        rms_error=np.sqrt(misfit + offset**2),
        rms_truth=np.sqrt(true_variance),
        k=k,
        cross_correlation=_coefficient(*spectra),
    )


def _cosine_modes(field: Floats) -> Floats:
    """The orthonormal cosine transform of the fluctuations, exactly zero for a uniform field."""
    modes: Floats = dctn(field - field.flat[0], norm="ortho", workers=get_threads())
    modes[0, 0, 0] = 0
    return modes


def _smoothed_sum(product: Floats, axes: list[Floats], width: float) -> float:
    x, y, z = (np.exp(-((k * width) ** 2)) for k in axes)
    return float(product @ z @ y @ x)


def _coefficient(first: Floats, second: Floats, cross: Floats) -> Floats:
    scale = np.sqrt(first * second)
    return cross / np.where(scale > 0, scale, np.nan)
