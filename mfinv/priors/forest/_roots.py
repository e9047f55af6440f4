"""Fields as filters of one white noise, each filter cut off at a finite distance.

Cutting a covariance off would make it indefinite. Cutting off its root cannot: whatever the
filters are, the fields that they make have a positive semi-definite joint covariance, and it is
zero past the sum of their radii.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline, PchipInterpolator

from mfinv._support import Floats
from mfinv.operators import CrossSpectrum, tabulated_distances

KNOTS = np.geomspace(1e-3, 150, 76)  # h/Mpc, along the line of sight

_SIZE, LOG_STEP = 2048, 0.018
GRID = np.exp(LOG_STEP * (np.arange(_SIZE) - (_SIZE - 1) / 2))  # of k and of r, across
_EVALUATED = slice(*np.searchsorted(GRID, [1e-5, 1e3]))
_LOST = 1e-6  # the share of a wave's variance that lies past its filter's radius
_DECAYED = 7.0  # a smooth spectrum's filter falls as exp(−k_along r)
_FULL_WITHIN = 0.8  # of the radius, past which a filter fades out
# The variance that each line has to itself, which outweighs the errors of the tables.
_NUGGET, _FAINTEST = 5e-4, 1e-6


class Root:
    """The filter that makes one field, for each wave along the line of sight.

    Parameters
    ----------
    amplitude : callable
        The root of the field's power, signed, as a function of ``(k_across, k_along)``.
    widest : float
        The largest radius.
    is_odd : bool
        Whether the filter is odd along the line of sight, as a velocity's is.

    Attributes
    ----------
    shapes : ndarray, shape (n_knots, len(GRID))
        The transform of the filter that was cut off, at each knot, for unit variance.
    """

    def __init__(
        self, amplitude: Callable[[Floats, Floats], Floats], widest: float, is_odd: bool
    ) -> None:
        self.widest, self.is_odd = widest, is_odd
        shapes: Floats = np.zeros((len(KNOTS), _SIZE))
        shapes[:, _EVALUATED] = amplitude(GRID[_EVALUATED], KNOTS[:, None])
        shapes[:, : _EVALUATED.start] = shapes[:, _EVALUATED.start, None]
        shapes, line_amplitudes = _normalised(shapes)
        self._log_amplitude = PchipInterpolator(np.log(KNOTS), np.log(line_amplitudes))
        filters = _hankel(shapes)
        outside = np.cumsum(np.square(filters * GRID)[:, ::-1], axis=1)[:, ::-1] * LOG_STEP
        # The baryons' acoustic shell would stretch a filter far for a millionth of its variance.
        whole, core = (GRID[(outside > share).sum(axis=1)] for share in (_LOST, 0.1))
        radii = np.minimum(whole, _DECAYED / KNOTS + 4 * core)
        self.radii = np.maximum.accumulate(radii[::-1])[::-1].clip(max=widest)
        fading = np.clip((GRID / self.radii[:, None] - _FULL_WITHIN) / (1 - _FULL_WITHIN), 0, 1)
        self.shapes, _ = _normalised(_hankel(filters * (1 - fading**2 * (3 - 2 * fading))))

    def line_amplitude(self, k: Floats) -> Floats:
        """The root of the field's 1D power."""
        amplitude = np.exp(self._log_amplitude(np.log(np.clip(k, KNOTS[0], KNOTS[-1]))))
        return np.asarray(amplitude * np.minimum(k / KNOTS[0], 1) ** self.is_odd * (k <= KNOTS[-1]))


@dataclass(frozen=True)
class Field:
    """A root, then smoothed along the line of sight by a Gaussian and by a top hat.

    ``blur`` is the sigma of the one and ``width`` the full width of the other, in h⁻¹ Mpc.
    """

    root: Root
    blur: float = 0.0
    width: float = 0.0

    def line_amplitude(self, k: Floats) -> Floats:
        """The root of the field's 1D power."""
        window = np.exp(-np.square(k * self.blur) / 2) * np.sinc(k * self.width / (2 * math.pi))
        return np.asarray(self.root.line_amplitude(k) * window)


@functools.lru_cache(maxsize=8)
def cross_spectrum(a: Field, b: Field) -> CrossSpectrum:
    """That of two fields."""
    padding = a.root.widest + b.root.widest + 4 * (a.blur + b.blur) + a.width + b.width
    return CrossSpectrum(
        KNOTS,
        _across(a.root, b.root),
        lambda k: a.line_amplitude(k) * b.line_amplitude(k),
        a.root.is_odd - b.root.is_odd,
        padding * (2.5 if a.root.is_odd and b.root.is_odd else 1),  # two flows have a long tail
    )


@functools.lru_cache(maxsize=8)
def _across(a: Root, b: Root) -> Floats:
    products, reaches = a.shapes * b.shapes, a.radii + b.radii
    distances = tabulated_distances(reaches.max())
    used = slice(*np.searchsorted(GRID, [distances[1] / 2, 2 * distances[-1]]))
    across = np.empty((len(distances), len(KNOTS)))
    across[0] = products @ np.square(GRID) * LOG_STEP
    spline = CubicSpline(np.log(GRID[used]), _hankel(products)[:, used].T)
    across[1:] = spline(np.log(distances[1:]))
    # Straight lines between the rows then miss the curve as much one way as the other.
    across[1:-1] -= np.diff(across, 2, axis=0) / 12
    across[1:] *= 1 - _NUGGET
    # Towards its reach the covariance falls to nothing so quickly that its last stretch is noise.
    is_felt = np.maximum.accumulate(np.abs(across[::-1]))[::-1] > _FAINTEST
    return np.asarray(across * (is_felt & (distances[:, None] < reaches)))


def _normalised(shapes: Floats) -> tuple[Floats, Floats]:
    """Each row scaled so that ``∫ row² k dk`` is 1, and the root of its ``∫ row² d²k / (2π)²``."""
    norms = np.sqrt(np.square(shapes) @ np.square(GRID) * LOG_STEP + 1e-200)
    return shapes / norms[:, None], norms / math.sqrt(2 * math.pi)


def _hankel(rows: Floats) -> Floats:
    """``∫ row(k) J₀(k r) k dk``, which is its own inverse."""
    return np.asarray(fft.fht(rows * GRID, LOG_STEP, 0) / GRID)
