"""From density in redshift space to flux, and the parameters that the spectra decide."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfinv._support import Floats

_NEWTON_STEPS, _NEWTON_TOL = 30, 1e-7
_QUANTILES, _EMPTY = 256, 1e-3
_BLACK = 3.5  # ln τ
_DEVIATES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_CHANCES = _WEIGHTS / _WEIGHTS.sum()


class Law(NamedTuple):
    """The values of the parameters, or the derivatives of something by them.

    Attributes
    ----------
    depth
        The effective optical depth, ``−ln ⟨F⟩``, over that which was expected.
    exponent, floor
        Those of ``τ = A (ρ_s + floor)^exponent``.
    distortion
        The factor on the shifts of redshift space.
    clumping
        A particle counts towards ρ_s with the weight ``exp(clumping · δ)``.
    scatter
        The rms in ln τ of what a thin sightline sees and a cell does not.
    line_scatter
        The rms of broad relative errors of the flux, which sightlines do not share.
    galaxy_bias
        The power of ρ_s that galaxies follow.
    """

    depth: float
    exponent: float
    floor: float
    distortion: float
    clumping: float
    scatter: float
    line_scatter: float
    galaxy_bias: float


CENTRAL = Law(1.0, 1.1, 0.05, 1.0, 0.7, 1.0, 0.02, 1.0)
# The clumping and the scatters are Gaussian, so that they can vanish. The rest are lognormal.
_SPREADS = np.array(Law(0.03, 0.25, 0.7, 0.1, 0.5, 0.6, 0.06, 0.5))
_IS_LOGNORMAL = np.array(
    [not name.endswith(("scatter", "clumping")) for name in Law.__annotations__]
)


def parameters_at(unknowns: Floats) -> tuple[Law, Floats]:
    """The values for some unit Gaussians, and their derivatives by those."""
    steps = _SPREADS * unknowns
    values = np.where(_IS_LOGNORMAL, np.exp(steps) * CENTRAL, steps + CENTRAL)
    return Law(*values.tolist()), _SPREADS * np.where(_IS_LOGNORMAL, values, 1)


class Normalisation:
    """Finds the A that gives the prior's gas its mean flux, whatever the other parameters are.

    The data then cannot trade the law against the density of the whole survey.

    Parameters
    ----------
    depths : ndarray
        The expected effective depths at a few knots along the line of sight.
    draw : callable
        Gives ρ_s in one draw of the prior, for a distortion and a clumping.
    """

    def __init__(self, depths: Floats, draw: Callable[[float, float], Floats]) -> None:
        trials = list(itertools.product((0.8, 1.3), (-0.2, 0.7, 1.6)))
        logarithms = []
        for trial in trials:
            density = np.sort(draw(*trial), axis=None)
            ranks = ((np.arange(_QUANTILES) + 0.5) * len(density) / _QUANTILES).astype(int)
            logarithms.append(np.log(density[ranks] + _EMPTY))
        # Each quantile is then a smooth function of the two.
        self._fit = np.linalg.solve([_terms(*trial)[0] for trial in trials], logarithms)
        self._depths = depths

    def __call__(self, law: Law) -> tuple[Floats, Floats]:
        """ln A at each knot, and its derivatives by the first six parameters."""
        logarithm, *growths = _terms(law.distortion, law.clumping) @ self._fit
        density = np.exp(logarithm)
        raised, wanted = density + law.floor, law.depth * self._depths
        shape = raised**law.exponent * np.exp(law.scatter * _DEVIATES)[:, None]
        chances = _CHANCES[:, None] / len(density)
        log_amplitude = np.log(wanted / raised[_QUANTILES // 2] ** law.exponent)
        for _ in range(_NEWTON_STEPS):
            depths = np.exp(log_amplitude)[:, None, None] * shape
            light = chances * np.exp(-depths)
            mean, slope = light.sum(axis=(1, 2)), (depths * light).sum(axis=(1, 2))
            change = np.log(wanted / -np.log(mean)) * -np.log(mean) * mean / slope
            log_amplitude += change.clip(-1, 1)
            if not np.abs(change).max() > _NEWTON_TOL:
                break
        shares, by_raised = depths * light / slope[:, None, None], law.exponent / raised
        others = np.array([np.log(raised), by_raised, *(by_raised * density * g for g in growths)])
        by_law, by_scatter = others @ shares.sum(axis=1).T, shares.sum(axis=2) @ _DEVIATES
        return log_amplitude, np.vstack([self._depths * mean / slope, -by_law, -by_scatter])


def log_depth_of(density: Floats, log_amplitude: Floats, law: Law) -> Floats:
    """ln τ without the scatter. ln A has one value for each z."""
    shape = law.exponent * np.log(density + law.floor)
    return np.asarray(shape + log_amplitude.astype(density.dtype))


def flux_of(log_depth: Floats) -> tuple[Floats, Floats]:
    """The flux, and its derivative by ln τ."""
    depth = np.exp(np.minimum(log_depth, _BLACK))
    flux = np.exp(-depth)
    return flux, -depth * flux


def mean_flux_of(log_depth: Floats, law: Law) -> tuple[Floats, Floats]:
    """The same, averaged over the scatter."""
    flux, slope = np.zeros((2, *log_depth.shape), log_depth.dtype)
    for deviate, chance in zip(_DEVIATES.tolist(), _CHANCES.tolist(), strict=True):
        for total, part in zip(
            (flux, slope), flux_of(log_depth + law.scatter * deviate), strict=True
        ):
            total += chance * part
    return flux, slope


def _terms(distortion: float, clumping: float) -> Floats:
    """Those of a polynomial in both, in three rows: their values and their two derivatives."""
    line, line_slope = np.array([[1, math.log(distortion)], [0, 1 / distortion]])[..., None]
    curve, curve_slope = np.array([[1, clumping, clumping**2], [0, 1, 2 * clumping]])
    return np.reshape([line * curve, line_slope * curve, line * curve_slope], (3, -1))
