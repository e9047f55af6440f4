"""Models in which each pixel sees only the gas at its own position."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, positive, storable
from mfinv.models import _absorption
from mfinv.models._amplitude import AnyAmplitude, amplitude_at, checked_amplitude
from mfinv.models._instrument import Instrument, check_instrument
from mfinv.models._protocol import Response
from mfinv.parallel import elementwise
from mfinv.survey import Survey

_THINNEST = 1e-12  # optical depth


@storable
@dataclass(frozen=True)
class Linear:
    """The data are the field: a Wiener filter, or with zero noise a constrained field.

    Parameters
    ----------
    instrument : Instrument, optional
    """

    instrument: Instrument | None = None

    def __post_init__(self) -> None:
        check_instrument(self.instrument)

    @property
    def is_linear(self) -> bool:
        return True

    def respond(self, field: Floats, survey: Survey) -> Response:
        return Response(field, np.ones_like(field))


@storable
@dataclass(frozen=True)
class LowResolution:
    """``τ = A ρ^α`` with ``ρ = exp(log_density)``: equation (8), without velocities.

    Parameters
    ----------
    amplitude : float, Amplitude or function of redshift
        A, the optical depth of gas at the mean density. See :func:`amplitude_for`.
    alpha : float
        ``2 − 1.4 β``.
    instrument : Instrument, optional
    """

    amplitude: AnyAmplitude
    alpha: float = 1.7
    instrument: Instrument | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "amplitude", checked_amplitude(self.amplitude))
        object.__setattr__(self, "alpha", positive(self.alpha, "alpha"))
        check_instrument(self.instrument)

    def respond(self, field: Floats, survey: Survey) -> Response:
        _absorption.require_absorption(self, survey)
        amplitude = amplitude_at(self.amplitude, survey, survey.z)
        depth = elementwise(
            lambda x, a: a * np.exp(self.alpha * np.minimum(x, _absorption.DENSEST)),
            field,
            amplitude,
        )
        if survey.quantity == "optical_depth":
            return Response(depth, self.alpha * depth, _depth_curvature(depth))
        flux = elementwise(lambda tau: np.exp(-np.minimum(tau, 300.0)), depth)
        slope = elementwise(lambda tau, f: -self.alpha * tau * f, depth, flux)
        return Response(flux, slope, elementwise(_flux_curvature, depth, flux))

    def estimate(self, survey: Survey) -> Floats:
        """The log density of each pixel taken by itself, ``ln(τ / A) / α``: the paper's ln D_0."""
        _absorption.require_absorption(self, survey)
        amplitude = amplitude_at(self.amplitude, survey, survey.z)
        return np.log(_absorption.measured_optical_depth(survey) / amplitude) / self.alpha


def _depth_curvature(depth: Floats) -> Floats:
    return 1 / np.maximum(depth, _THINNEST)


def _flux_curvature(depth: Floats, flux: Floats) -> Floats:
    return _absorption.flux_curvature(flux) * (1 - _depth_curvature(depth))
