"""How well a map agrees with the truth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pyfftw.interfaces.scipy_fft import dctn

from mfinv._support import Floats, finite_floats
from mfinv.cosmology import radii
from mfinv.errors import InputError
from mfinv.mesh import box_size
from mfinv.parallel import get_threads
from mfinv.simulate._box import Box
from mfinv.simulate._shells import shell_edges, shell_means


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
    edges = shell_edges(2 * np.pi / sides[resolved].max(), np.pi / cell, per_decade=8)
    _, k, *spectra = shell_means(axes, 1.0, edges, lambda i, k: [p[i] for p in products])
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
