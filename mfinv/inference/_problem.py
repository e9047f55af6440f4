"""A survey, a model and a prior, laid out on one lattice."""

import dataclasses
import functools
import math

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.inference._lattice import choose_nodes
from mfinv.inference._settings import Settings
from mfinv.inference._sharing import shared_covariance
from mfinv.lines import Lines
from mfinv.models import (
    AnyModel,
    Forward,
    Linear,
    PointwiseModel,
    Thermal,
    attached,
    bind,
    bind_pointwise,
    needs_of,
    respond,
)
from mfinv.operators import PointwiseJacobian
from mfinv.parallel import ALONE, Team
from mfinv.priors import VELOCITY, Accuracy, Prior
from mfinv.survey import Survey

# Taken for exact pixels, and for models whose sensitivity is not known beforehand.
_HIGHEST_SIGNAL_TO_NOISE = 1e10
# Gas can slide along a sightline while its velocity makes up for it. The fit creeps down that
# curved valley for hundreds of steps, each far smaller than the error bars, so the default tol
# stands for this one, and a smaller tol for one smaller in proportion.
_VELOCITY_TOL = 0.25
_RESTING_INFLATION = 3.0


class Problem:
    """Everything about an inversion that stays fixed while it iterates.

    Attributes
    ----------
    lattice : Lines
        The survey's sightlines with the chosen nodes.
    fields : tuple of str
        The unknowns, held in arrays of ``shape``: ``(n_fields, n_sightlines, n_nodes)``.
    """

    def __init__(
        self,
        survey: Survey,
        model: AnyModel,
        prior: Prior,
        settings: Settings,
        team: Team = ALONE,
        nodes: Floats | None = None,
    ) -> None:
        self.survey, self.settings, self.team = survey, settings, team
        self.model, self.prior = attached(model, survey), prior.attached(survey)
        self.needs = needs_of(self.model, survey)
        self.fields = self.needs.fields
        self.is_linear = isinstance(model, Linear) and not settings.robust
        self.tol = settings.tol
        self._check_fit()
        if isinstance(self.model, Thermal) and VELOCITY in self.fields:
            self._adapt_to_velocities(self.model.velocity == "strong")
        # A non-linear fit's tol is on its objective, which errors in C_0 enter squared.
        tol = self.tol if self.is_linear else max(self.tol, math.sqrt(self.tol) / 10)
        self.accuracy = Accuracy(tol, team.max(self._signal_to_noise()))
        if nodes is None:
            along = self.prior.along
            nodes = choose_nodes(survey, along, self.needs, self.accuracy, settings.step, team)
        self.lattice = Lines(survey.xy, nodes, survey.frame)
        self.shape = (len(self.fields), *self.lattice.shape)

    @functools.cached_property
    def covariance(self) -> LinearOperator:
        """C_0."""
        if self.team.size > 1 and self.prior.across is not None:
            return shared_covariance(
                self.prior, self.lattice, self.fields, self.accuracy, self.team
            )
        return self.prior.covariance(self.lattice, self.fields, self.accuracy)

    @functools.cached_property
    def mean(self) -> Floats:
        """M_0, which broadcasts to ``shape``."""
        means = [np.atleast_2d(self.prior.mean_on(self.lattice, field)) for field in self.fields]
        return np.stack(np.broadcast_arrays(*means))

    @functools.cached_property
    def pixel_sigma(self) -> Floats:
        """The prior's standard deviation of log density at the pixels; 0-d if constant."""
        return self.stationary.sigma_on(self.survey)

    @functools.cached_property
    def sampling(self) -> PointwiseJacobian:
        """Reads log density less its prior mean at the pixels.

        Only the stationary part is interpolated, so that a σ may change as sharply as it likes.
        """
        survey = self.survey
        sampling = PointwiseJacobian.interpolation(survey.offsets, survey.z, self.lattice.z)
        if self.pixel_sigma.ndim:
            seen = sampling.first[:, None] + np.arange(sampling.weights.shape[1])
            at_nodes = self.stationary.sigma_on(self.lattice)[survey.sightline[:, None], seen]
            sampling.weights *= self.pixel_sigma[:, None] / np.where(at_nodes > 0, at_nodes, np.inf)
        return sampling

    @functools.cached_property
    def forward(self) -> Forward:
        """From ``M − M_0`` on the lattice to g(M) and G."""
        if self.pointwise is not None:
            pixel_mean = self.prior.mean_on(self.survey)
            return bind_pointwise(self.pointwise, self.survey, self.sampling, pixel_mean)
        forward = bind(self.model, self.survey, self.lattice.z)
        return lambda deviation: forward(self.mean + deviation)

    def deviation(self, dual: Floats) -> Floats:
        """``C_0 dual``."""
        return np.asarray(self.covariance.matvec(dual.ravel())).reshape(self.shape)

    @property
    def stationary(self) -> Prior:
        """The prior less any point constraints, which is what preconditioners imitate."""
        return getattr(self.prior, "unconstrained", self.prior)

    def at_rest(self) -> "Problem | None":
        """If velocities are fitted, a quick version without them, whose answer is a good start.

        From uniform gas, the first steps would explain the mean absorption by a false infall.
        """
        if not isinstance(self.model, Thermal) or VELOCITY not in self.fields:
            return None
        survey = dataclasses.replace(self.survey, sigma=_RESTING_INFLATION * self.survey.sigma)
        model = dataclasses.replace(self.model, velocity=None)
        settings = dataclasses.replace(self.settings, tol=_VELOCITY_TOL, annealing=None)
        return Problem(survey, model, self.prior, settings, self.team, self.lattice.z)

    @property
    def pointwise(self) -> PointwiseModel | None:
        """The model, if each pixel sees only its own position."""
        is_pointwise = self.needs.step is None and isinstance(self.model, PointwiseModel)
        return self.model if is_pointwise else None  # type: ignore[return-value]

    def _adapt_to_velocities(self, is_strong: bool) -> None:
        if is_strong:
            self.prior = self._strong_prior()
        self.tol = max(self.tol, _VELOCITY_TOL * min(self.tol / Settings.tol, 1))
        # The model's step resolves the lines of voids, which hardly absorb.
        self.needs = dataclasses.replace(self.needs, step=2 * (self.needs.step or 0))

    def _strong_prior(self) -> Prior:
        """The prior with its velocity tied to the density on the sightlines of all ranks."""
        if not hasattr(self.prior, "_tied_to"):
            name = type(self.prior).__name__
            raise InputError(f'{name} has no strong form: use velocity="floating"')
        xy = np.concatenate(self.team.gather(self.survey.xy))
        tied: Prior = self.prior._tied_to(Lines(xy, [0.0], self.survey.frame))
        return tied

    def _check_fit(self) -> None:
        if missing := [field for field in self.fields if field not in self.prior.fields]:
            raise InputError(
                f"the model fits the {missing[0]}, which {type(self.prior).__name__} does not "
                "describe: use PowerSpectrumPrior"
            )
        has_exact_pixels = any(self.team.gather(bool((self.survey.sigma == 0).any())))
        if has_exact_pixels and not (self.is_linear and self.pointwise):
            raise InputError(
                "pixels with sigma = 0 are exact constraints, which only Linear() without an "
                "instrument or robust noise can meet: give them some noise, or mask them"
            )

    def _signal_to_noise(self) -> float:
        """The largest ratio of prior to noise variance in a pixel, near the prior's mean."""
        signal = self.pixel_sigma
        if isinstance(self.model, PointwiseModel):
            mean = np.zeros(self.survey.n_pixels) + self.prior.mean_on(self.survey)
            signal = signal * respond(self.model, mean, self.survey).slope
        if not np.isfinite(signal).all():
            raise InputError("the model's slope is not finite at the prior's mean")
        ratio = np.abs(signal) / np.maximum(self.survey.sigma, 1e-100)
        return min(float(ratio.max(initial=0)) ** 2, _HIGHEST_SIGNAL_TO_NOISE)
