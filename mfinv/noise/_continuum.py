"""Errors of the continuum: an unknown polynomial on each sightline."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, count, storable
from mfinv.noise._base import Noise, on_sightlines, tied_to_sightlines
from mfinv.operators import LineTerms
from mfinv.survey import Profiles, Survey, continuum_terms, describe_profile

# The length, as a vector of pixels, that stands for an infinite term. The data then pull it back
# by about 1e-7 of its size, and S still has eight digits to spare.
_FREE = 1e4
_NAME = "the continuum's sigma"


@storable
@dataclass(frozen=True, eq=False, repr=False)
class ContinuumNoise(Noise):
    """Each sightline has an unknown polynomial in z: added to δ, and a relative error of flux.

    It takes the place of any ``continuum_sigma`` that the survey carries.

    Parameters
    ----------
    sigma : float or array_like
        The rms of each term over the sightline's pixels: one number, one for each sightline, or
        an array ``(n_sightlines, order + 1)``. ``np.inf`` leaves the terms free, as after picca's
        continuum fit, and zero makes the continuum exact.
    order : int
        The highest degree: 0 for an offset, and 1 for a slope as well.
    balanced : bool
        Make the offsets of a non-linear fit to flux average to zero over the survey, as they do
        if the continua were tied to the mean flux. Without that, the most probable fit raises
        every continuum, since denser and more even voids please the prior.

    Notes
    -----
    It adds ``U Uᵀ`` to C_d, where the columns of U are polynomials that are orthogonal over one
    sightline's pixels. For flux they are multiplied by the flux that the model predicts.
    """

    sigma: Any
    order: int = 0
    balanced: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", count(self.order, "order", minimum=0))
        if not isinstance(self.sigma, Profiles):
            terms = continuum_terms(self.sigma, self.order)
            object.__setattr__(self, "sigma", terms if np.ndim(self.sigma) else float(terms[0, 0]))

    def attached(self, survey: Survey) -> Self:
        return dataclasses.replace(self, sigma=tied_to_sightlines(self.sigma, survey, _NAME))

    def covariance(self, survey: Survey) -> LinearOperator:
        """``U Uᵀ``, for δ or for a flux of 1."""
        terms, *_ = polynomial_terms(survey, self._rms_on(survey))
        return terms @ terms.H

    def _rms_on(self, survey: Survey) -> Floats:
        return on_sightlines(self.sigma, survey, _NAME, self.order + 1)

    def __repr__(self) -> str:
        extra = ", balanced=True" * self.balanced
        return f"ContinuumNoise({describe_profile(self.sigma)}, order={self.order}{extra})"


def polynomial_terms(survey: Survey, rms: Floats) -> tuple[LineTerms, float, Floats]:
    """The terms of this rms, and what to add to the log evidence for those that were too large.

    That gives a free term a flat prior of unit density. Last come the weights with which the
    coefficients add up to the sum of the offsets over all pixels.
    """
    lengths = np.diff(survey.offsets)
    size = np.maximum(np.sqrt(np.add.reduceat(survey.values**2, survey.offsets[:-1]) / lengths), 1)
    used = np.minimum(rms, (_FREE * size / np.sqrt(lengths))[:, None])
    terms = LineTerms.polynomials(survey.offsets, survey.z, used)
    is_capped = (used < rms) & (np.arange(rms.shape[1]) < lengths[:, None])
    wanted = np.where(np.isinf(rms), 1 / np.sqrt(2 * np.pi), rms)
    level = used * lengths[:, None] * (np.arange(rms.shape[1]) == 0)
    return terms, float(np.log(used[is_capped] / wanted[is_capped]).sum()), level
