"""Absorption by warm, moving gas."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfinv._support import VELOCITY, Floats, number, one_of, positive, storable
from mfinv.errors import InputError
from mfinv.lines import Lines
from mfinv.models._absorption import (
    DENSEST,
    AnyAmplitude,
    amplitude_at,
    checked_amplitude,
    flux_curvature,
    require_absorption,
)
from mfinv.models._base import ForwardModel
from mfinv.models._instrument import Instrument, check_instrument
from mfinv.models._line_profiles import Absorbers, absorb
from mfinv.models._pointwise import LowResolution
from mfinv.models._protocol import Forward, Linearisation, Needs
from mfinv.priors import Prior, abilities
from mfinv.survey import Survey, attach_profile, checked_profile, describe_profile, evaluate_profile

_DOPPLER_AT_1E4_K = 13.0  # km/s
_LYMAN_ALPHA_DAMPING = 6.06e-3  # km/s: Γλ/4π, with Γ = 6.265e8 per second and λ = 1215.67 Å
_VOID, _FILAMENT = 0.05, 30.0  # the densities whose line widths set the step and the padding
_FITTED_VELOCITY_RANGE = 300.0  # km/s
_FASTEST = 10_000.0  # km/s; more is a slip of units, such as cm/s
_WIDEST_LINE = 2000.0  # km/s
_NODES_PER_WIDTH = 1.5
_USUAL_STRETCH, _MOST_STRETCH = 2.0, 8.0
_FAINT_WING = 1e-4  # optical depth, for an amplitude near 1
_FITTING_VELOCITY = Needs(
    fields=("log_density", "velocity"),
    annealing=(30.0, 10.0, 3.0),
    # Gas can slide along a sightline while its velocity makes up for it. The fit creeps down that
    # curved valley for hundreds of steps, each far smaller than the error bars.
    objective_tol=0.25,
    # The step resolves the lines of voids, which hardly absorb.
    coarsening=2.0,
)


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Thermal(ForwardModel):
    r"""Each parcel of gas absorbs in a thermally broadened line: equation (6).

    Parameters
    ----------
    amplitude : float, Amplitude or function of redshift
        A, the optical depth of uniform gas at the mean density. See :func:`amplitude_for`.
    temperature : float
        T̄, the temperature at the mean density, in K.
    beta : float
        The equation of state is ``T = T̄ ρ^(2β)``.
    velocity : None, array_like, callable, "strong" or "floating"
        The gas's peculiar velocity along the line of sight, in km/s: none, given at the survey's
        pixels or as a function of position, or fitted under one of the paper's two priors.
    profile : {"gaussian", "voigt"}
        Voigt profiles add the damping wings of Lyman-α.
    instrument : Instrument, optional
        The spectrograph, which blurs what the model predicts.

    Notes
    -----
    With $u$ the position $z$ times ``kms_per_mpc``, and $v$ the peculiar velocity,

    $$\tau(u) = A \int \frac{\rho^\alpha}{\sqrt{\pi}\, b}
    \exp\left[-\frac{(u - u' - v)^2}{b^2}\right] \mathrm{d}u',$$

    where $\alpha = 2 - 1.4 \beta$. The lines' Doppler parameter $b$ is 13 km/s times
    $\rho^\beta \sqrt{\bar T / 10^4\,\mathrm{K}}$.

    The integral is a sum over the lattice's nodes, which converges exponentially once lines are
    wider than the step. The default step sees to that. A line that is narrower still is widened
    to the step, which conserves its optical depth.

    Examples
    --------
    >>> import numpy as np
    >>> import mfinv
    >>> z = np.linspace(0, 4, 201)
    >>> cloud = 2 * np.exp(-(((z - 2) / 0.1) ** 2)) - 1
    >>> cold, hot = (mfinv.forward(mfinv.Thermal(0.5, t), z, cloud) for t in (5e3, 3e4))
    >>> bool(cold.min() < hot.min())  # heat makes a line wider and shallower
    True
    """

    amplitude: AnyAmplitude
    temperature: float = 1e4
    beta: float = 0.2
    velocity: Any = None
    profile: str = "gaussian"
    instrument: Instrument | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "amplitude", checked_amplitude(self.amplitude))
        object.__setattr__(self, "temperature", positive(self.temperature, "temperature", "K"))
        object.__setattr__(self, "beta", number(self.beta, "beta"))
        if not -0.5 <= self.beta <= 1:
            raise InputError(f"beta must lie between -0.5 and 1, not {self.beta:g}; γ is 1 + 2β")
        if isinstance(self.velocity, str):
            one_of(self.velocity, "a fitted velocity", ("strong", "floating"))
        elif self.velocity is not None:
            velocity = checked_profile(self.velocity, "velocity", VELOCITY)
            object.__setattr__(self, "velocity", velocity)
        one_of(self.profile, "profile", ("gaussian", "voigt"))
        check_instrument(self.instrument)

    @property
    def alpha(self) -> float:
        """The exponent of density in the optical depth."""
        return 2 - 1.4 * self.beta

    @property
    def doppler(self) -> float:
        """The Doppler parameter b at the mean density, in km/s."""
        return _DOPPLER_AT_1E4_K * math.sqrt(self.temperature / 1e4)

    def temperature_of(self, log_density: Floats) -> Floats:
        """The temperature of gas at this log density, in K.

        Parameters
        ----------
        log_density : ndarray
            ln ρ/ρ̄.
        """
        temperature: Floats = self.temperature * np.exp(2 * self.beta * log_density)
        return temperature

    def estimate(self, survey: Survey) -> Floats:
        """The log density of each pixel taken by itself, ``ln(τ / A) / α``: the paper's ln D_0.

        Parameters
        ----------
        survey : Survey
            Of flux or optical depth.
        """
        require_absorption(self, survey)
        return LowResolution(self.amplitude, self.alpha).estimate(survey)

    def attached(self, survey: Survey) -> Self:
        if not self._velocity_is_given:
            return self
        return dataclasses.replace(self, velocity=attach_profile(self.velocity, survey, "velocity"))

    @property
    def derived_fields(self) -> Mapping[str, Callable[[Floats], Floats]]:
        """The temperature, which follows from the density."""
        return {"temperature": self.temperature_of}

    def simpler(self) -> Self | None:
        """The same gas at rest, if its velocity is fitted.

        From uniform gas, the first steps would explain the mean absorption by a false infall.
        """
        return dataclasses.replace(self, velocity=None) if isinstance(self.velocity, str) else None

    def restrict(self, prior: Prior, sightlines: Lines) -> Prior:
        if not isinstance(self.velocity, str) or self.velocity != "strong":
            return prior
        tied_to = abilities(prior).tied_to
        if tied_to is None:
            raise InputError(f'{type(prior).__name__} has no strong form: use velocity="floating"')
        strong: Prior = tied_to(sightlines)
        return strong

    def needs(self, survey: Survey) -> Needs:
        require_absorption(self, survey)
        narrowest, widest = sorted(self.doppler * rho**self.beta for rho in (_VOID, _FILAMENT))
        step, padding = narrowest / _NODES_PER_WIDTH, 4 * widest
        if self._velocity_is_given:
            velocity = evaluate_profile(self.velocity, survey, "velocity", VELOCITY) + 0 * survey.z
            gaps = np.diff(survey.z) * survey.kms_per_mpc * (np.diff(survey.sightline) == 0)
            step /= _stretch(np.diff(velocity)[gaps > 0] / gaps[gaps > 0])
            padding += _fastest(velocity)
        elif self.velocity is not None:
            step /= _USUAL_STRETCH
            padding += _FITTED_VELOCITY_RANGE
        needs = Needs(step / survey.kms_per_mpc, padding / survey.kms_per_mpc)
        if isinstance(self.velocity, str):
            return dataclasses.replace(_FITTING_VELOCITY, step=needs.step, padding=needs.padding)
        return needs

    def _needs_of_gas(self, u: Floats, log_density: Floats, velocity: Floats | None) -> Needs:
        """The step and padding, in km/s, for gas that is known at ``u``, however extreme it is."""
        log_density = log_density.clip(-DENSEST, DENSEST)
        widths = np.minimum(self.doppler * np.exp(self.beta * log_density), _WIDEST_LINE)
        step, padding = widths.min() / _NODES_PER_WIDTH, 4 * widths.max()
        if self.profile == "voigt":
            area = np.trapezoid(np.exp(self.alpha * log_density), u).max()
            padding += min(math.sqrt(area * _LYMAN_ALPHA_DAMPING / _FAINT_WING), u[-1] - u[0])
        if velocity is not None:
            step /= _stretch(np.diff(velocity) / np.diff(u))
            padding += _fastest(velocity)
        return Needs(step, padding)

    def bind(self, survey: Survey, nodes: Floats) -> Forward:
        spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1) * survey.kms_per_mpc
        pixels = survey.z * survey.kms_per_mpc
        at_rest = np.broadcast_to(nodes * survey.kms_per_mpc, (survey.n_sightlines, len(nodes)))
        if self._velocity_is_given:
            lines = Lines(survey.xy, nodes)
            at_rest = at_rest + evaluate_profile(self.velocity, lines, "velocity", VELOCITY)
        strength = amplitude_at(self.amplitude, survey, nodes) * spacing
        damping = _LYMAN_ALPHA_DAMPING if self.profile == "voigt" else 0.0
        moves = isinstance(self.velocity, str)

        def forward(fields: Floats) -> Linearisation:
            fields = fields.reshape(1 + moves, *at_rest.shape)
            log_density = np.clip(fields[0], -DENSEST, DENSEST)
            thermal = np.minimum(self.doppler * np.exp(self.beta * log_density), _WIDEST_LINE)
            # A smooth maximum of the thermal width and the spacing.
            resolved = 1 / (1 + (spacing / thermal) ** 16)
            absorbers = Absorbers(
                centre=at_rest + fields[1] if moves else np.array(at_rest, order="C"),
                area=strength * np.exp(self.alpha * log_density),
                width=thermal * resolved ** (-1 / 16),
                area_slope=self.alpha,
                width_slope=self.beta * resolved * (thermal < _WIDEST_LINE),
                damping=damping,
            )
            depth = absorb(absorbers, survey.offsets, pixels, moves)
            if survey.quantity == "optical_depth":
                return depth
            flux = np.exp(-np.minimum(depth.prediction, 300.0))
            return Linearisation(flux, depth.jacobian.scaled(-flux), flux_curvature(flux))

        return forward

    @property
    def _velocity_is_given(self) -> bool:
        return self.velocity is not None and not isinstance(self.velocity, str)

    def __repr__(self) -> str:
        return (
            f"Thermal(amplitude={self.amplitude}, temperature={self.temperature:g}, "
            f"beta={self.beta:g}, velocity={describe_profile(self.velocity)}, "
            f"profile={self.profile!r}, instrument={self.instrument})"
        )


def _fastest(velocity: Floats) -> float:
    speed = float(np.abs(velocity).max(initial=0))
    if speed > _FASTEST:
        raise InputError(f"velocity is in km/s, but reaches {speed:.3g}; the limit is {_FASTEST:g}")
    return speed


def _stretch(gradients: Floats) -> float:
    """How far velocities with these gradients pull the nodes apart: about twice, in voids."""
    return float(np.clip(np.abs(1 + gradients).max(initial=0), _USUAL_STRETCH, _MOST_STRETCH))
