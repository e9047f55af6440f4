"""Models in which each pixel sees only the gas at its own position."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, positive, storable
from mfinv.models._absorption import (
    DENSEST,
    AnyAmplitude,
    amplitude_at,
    checked_amplitude,
    flux_curvature,
    measured_optical_depth,
    require_absorption,
)
from mfinv.models._base import ForwardModel
from mfinv.models._instrument import Instrument, check_instrument
from mfinv.models._protocol import Response
from mfinv.parallel import elementwise
from mfinv.survey import Survey

_THINNEST = 1e-12  # optical depth


@storable
@dataclass(frozen=True)
class Linear(ForwardModel):
    """The data are the field: a Wiener filter, or with zero noise a constrained field.

    Parameters
    ----------
    instrument : Instrument, optional
        The spectrograph, which blurs what the model predicts.

    Examples
    --------
    >>> import mfinv
    >>> survey = mfinv.Survey.from_arrays([[0, 0]], [0.0, 50.0], [[1.0, -1.0]], sigma=1.0)
    >>> prior = mfinv.SeparablePrior(1.0, mfinv.Gaussian(2.0))
    >>> mfinv.invert(survey, mfinv.Linear(), prior).on_pixels().round(2)  # half is noise
    array([ 0.5, -0.5])
    """

    instrument: Instrument | None = None
    is_linear = True

    def __post_init__(self) -> None:
        check_instrument(self.instrument)

    def respond(self, field: Floats, survey: Survey) -> Response:
        """The field itself, with a slope of 1.

        Parameters
        ----------
        field : ndarray, shape (n_pixels,)
            Its value in each pixel.
        survey : Survey
            The pixels to predict.
        """
        return Response(field, np.ones_like(field))


@storable
@dataclass(frozen=True)
class LowResolution(ForwardModel):
    """``τ = A ρ^α`` with ``ρ = exp(log_density)``: equation (8), without velocities.

    Parameters
    ----------
    amplitude : float, Amplitude or function of redshift
        A, the optical depth of gas at the mean density. See :func:`amplitude_for`.
    alpha : float
        ``2 − 1.4 β``.
    instrument : Instrument, optional
        The spectrograph, which blurs what the model predicts.

    Examples
    --------
    >>> import mfinv
    >>> mfinv.forward(mfinv.LowResolution(0.5), [0.0, 1.0], [0.0, 1.0]).round(3)
    array([0.607, 0.065])
    """

    amplitude: AnyAmplitude
    alpha: float = 1.7
    instrument: Instrument | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "amplitude", checked_amplitude(self.amplitude))
        object.__setattr__(self, "alpha", positive(self.alpha, "alpha"))
        check_instrument(self.instrument)

    def respond(self, field: Floats, survey: Survey) -> Response:
        """The flux or optical depth, and its derivatives.

        Parameters
        ----------
        field : ndarray, shape (n_pixels,)
            The log density in each pixel.
        survey : Survey
            The pixels to predict.
        """
        require_absorption(self, survey)
        amplitude = amplitude_at(self.amplitude, survey, survey.z)
        depth = elementwise(
            lambda x, a: a * np.exp(self.alpha * np.minimum(x, DENSEST)),
            field,
            amplitude,
        )
        if survey.quantity == "optical_depth":
            return Response(depth, self.alpha * depth, _depth_curvature(depth))
        flux = elementwise(lambda tau: np.exp(-np.minimum(tau, 300.0)), depth)
        slope = elementwise(lambda tau, f: -self.alpha * tau * f, depth, flux)
        return Response(flux, slope, elementwise(_flux_curvature, depth, flux))

    def estimate(self, survey: Survey) -> Floats:
        """The log density of each pixel taken by itself, ``ln(τ / A) / α``: the paper's ln D_0.

        Parameters
        ----------
        survey : Survey
            Of flux or optical depth.
        """
        require_absorption(self, survey)
        amplitude = amplitude_at(self.amplitude, survey, survey.z)
        return np.log(measured_optical_depth(survey) / amplitude) / self.alpha


def _depth_curvature(depth: Floats) -> Floats:
    return 1 / np.maximum(depth, _THINNEST)


def _flux_curvature(depth: Floats, flux: Floats) -> Floats:
    return flux_curvature(flux) * (1 - _depth_curvature(depth))
