"""A survey, a model, a prior and noise, laid out on one lattice."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import LENGTH, Floats, finite_floats, row_of_each
from mfinv.errors import InputError
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._settings import DEFAULT_TOL, Settings
from mfinv.inference._sharing import shared_covariance
from mfinv.lines import Lines
from mfinv.models import (
    AnyModel,
    Forward,
    Linearisation,
    PointwiseModel,
    Restricting,
    Staged,
    Volume,
    Volumetric,
    attached,
    bind,
    bind_pointwise,
    is_linear,
    needs_and_prior,
    require_exactness,
    respond,
)
from mfinv.noise import AnyNoise, Likelihood, as_noise
from mfinv.operators import (
    DataCovariance,
    Explicit,
    NoiseCovariance,
    PointwiseJacobian,
    mixes_lines,
)
from mfinv.parallel import ALONE, Team, elementwise, in_parallel, serial_blas
from mfinv.priors import Accuracy, Conditioned, Prior, choose_nodes, require_fields, require_prior
from mfinv.solvers import Anatomy, Layout, Method, Preconditioning, System
from mfinv.survey import Survey


class Problem:
    """Everything about an inversion that stays fixed while it iterates. Nothing is solved yet.

    Parameters
    ----------
    survey, model, prior, noise
        As for :func:`invert`.
    nodes : array_like, optional
        The lattice's nodes along the line of sight, in place of those that would be chosen.
    **options
        Those of :func:`invert`, such as ``step``, ``tol`` and ``preconditioner``.

    Attributes
    ----------
    survey, model, prior, noise, settings
    lattice : Lines
        The survey's sightlines with the nodes, or for a model of a volume its grid's columns.
    fields : tuple of str
        The names of the unknowns.
    shape : tuple of int
        That of the unknowns: ``(n_fields, n_sightlines, n_nodes)``.
    """

    def __init__(
        self,
        survey: Survey,
        model: AnyModel,
        prior: Prior,
        noise: AnyNoise = None,
        *,
        nodes: ArrayLike | None = None,
        _team: Team = ALONE,
        **options: Any,
    ) -> None:
        check_kinds(survey, prior)
        self.survey, self.settings, self.team = survey, Settings(**options), _team
        self.model = attached(model, survey)
        self.noise = as_noise(noise, survey)
        needs, self.prior = needs_and_prior(self.model, prior.attached(survey), survey)
        self.needs, self.fields = needs, needs.fields
        self.volume: Volume | None = None
        if isinstance(self.model, Volumetric):
            self.volume = self.model.volume(survey, self.prior)
        require_fields(self.prior, self.fields)
        if isinstance(self.model, Restricting):
            xy = np.concatenate(_team.gather(survey.xy))
            self.prior = self.model.restrict(self.prior, Lines(xy, [0.0], survey.frame))
        # Preconditioners and lattices imitate the prior as it is without any point constraints.
        prior = self.prior
        self.stationary = prior.unconstrained if isinstance(prior, Conditioned) else prior
        self.pointwise: PointwiseModel | None = None
        if needs.step is None and isinstance(self.model, PointwiseModel):
            self.pointwise = self.model
        noisy = survey if self.volume is None else survey.with_sigma_floor(self.volume.least_sigma)
        self.likelihood = Likelihood(noisy, self.noise, self.settings.robust, _team)
        self.is_linear = is_linear(self.model) and self.likelihood.tails is None
        if _team.any((survey.sigma == 0).any()):
            require_exactness(self.is_linear and self.pointwise is not None)
        self._set_tolerances()
        xy = survey.xy
        if self.volume is not None:
            xy, nodes = self.volume.sites.xy, self.volume.sites.z
        elif nodes is None:
            step, wanted = self.settings.step, needs.step and needs.step * needs.coarsening
            nodes = choose_nodes(
                survey, prior.along, self.accuracy, step, _team, wanted, needs.padding
            )
        self.lattice = Lines(xy, finite_floats(nodes, "nodes", LENGTH), survey.frame)
        self.shape = (len(self.fields), *self.lattice.shape)

    @functools.cached_property
    def mean(self) -> Floats:
        """M_0, which broadcasts to ``shape``."""
        means = [np.atleast_2d(self.prior.mean_on(self.lattice, field)) for field in self.fields]
        return np.stack(np.broadcast_arrays(*means))

    @serial_blas()
    def linearise(self, fields: ArrayLike | None = None) -> System:
        """The linear system about the prior's mean, or about some fields M on the lattice."""
        deviation = np.zeros(self.shape)
        if fields is not None:
            given = finite_floats(fields, "fields")
            if given.size != deviation.size or given.shape[-1] not in (given.size, self.shape[-1]):
                raise InputError(
                    f"fields has shape {given.shape}, but the lattice's is {self.shape}"
                )
            deviation = given.reshape(self.shape) - self.mean
        return self._about(deviation)

    def _about(self, deviation: Floats, model: Linearisation | None = None) -> System:
        """The system at ``M_0 + deviation``, where the model may be known already."""
        model = model or self._forward(deviation)
        likelihood = self._likelihood_at(model.prediction)
        residual = self.survey.values - model.prediction
        noise = likelihood.covariance(likelihood.reweighted_at(residual))
        return self._system(
            model.jacobian, noise, residual + model.jacobian.matvec(deviation.ravel())
        )

    def _system(
        self,
        jacobian: LinearOperator,
        noise: NoiseCovariance,
        rhs: Floats,
        method: Method | None = None,
        covariance: LinearOperator | None = None,
    ) -> System:
        """``S W = rhs``. Systems that share a ``method`` share the work on preconditioners."""
        if self.team.size > 1:
            self._require_separate_sightlines(jacobian, noise, "under MPI")
        signal = self._signal_of(jacobian)
        variance = elementwise(_at_least_exact_noise, noise.variance, signal)
        if not np.array_equal(variance, noise.variance):
            noise = noise._with(variance=variance)
        operator = DataCovariance(noise, jacobian, covariance or self._covariance)
        return System(Anatomy(operator, signal, self._layout), rhs, method or self._method())

    def _method(self) -> Method:
        settings = self.settings
        name = settings.without_code().preconditioner
        name = "jacobi" if name == "auto" and self.volume is not None else name
        own = None if isinstance(settings.preconditioner, str) else settings.preconditioner
        tol = self.residual_tol if self.is_linear else self.objective_tol
        preconditioning = Preconditioning(self._layout, name, tol)
        return Method(
            preconditioning, self.residual_tol, settings.max_iterations, own, settings.solver
        )

    def _with(self, **changes: Any) -> "Problem":
        """The same problem on the same nodes, but for some arguments or options."""
        parts = {name: getattr(self, name) for name in ("survey", "model", "prior", "noise")}
        parts |= {"nodes": self.lattice.z, "_team": self.team}
        return Problem(**parts | vars(self.settings) | changes)

    def _seen_as(self, prior: Prior) -> "Problem":
        """The same problem, sharing its arrays, under a prior that differs only in other fields."""
        problem = object.__new__(Problem)
        vars(problem).update(vars(self), prior=prior, stationary=prior)
        return problem

    def _simpler(self) -> "Problem | None":
        """A quick version with fewer fields whose answer is a good start, if the model has one."""
        if not isinstance(self.model, Staged) or (model := self.model.simpler()) is None:
            return None
        sigma, tol = thresholds.SIMPLER_INFLATION * self.survey.sigma, thresholds.SIMPLER_TOL
        survey = dataclasses.replace(self.survey, sigma=sigma)
        return self._with(survey=survey, model=model, tol=tol, objective_tol=None, annealing=None)

    @functools.cached_property
    def _covariance(self) -> LinearOperator:
        """C_0."""
        return self._covariance_to(self.accuracy)

    def _rough_covariance(self) -> LinearOperator | None:
        """A far cheaper likeness of C_0, if the prior has one and the survey is large."""
        if self.team.sum(self.survey.n_sightlines) <= thresholds.LINES_FOR_ROUGH_SOLVES:
            return None
        rough = dataclasses.replace(self.accuracy, is_rough=True)
        near, far = (self.prior.reach(accuracy, self.fields) for accuracy in (rough, self.accuracy))
        return self._covariance_to(rough) if near < thresholds.ROUGH_REACH * far else None

    def _covariance_to(self, accuracy: Accuracy) -> LinearOperator:
        if self.team.size > 1 and self.prior.across is not None:
            return shared_covariance(self.prior, self.lattice, self.fields, accuracy, self.team)
        return self.prior.covariance(self.lattice, self.fields, accuracy)

    def _deviation(self, dual: Floats) -> Floats:
        """``C_0 dual``."""
        return np.asarray(self._covariance.matvec(dual.ravel())).reshape(self.shape)

    @functools.cached_property
    def _pixel_sigma(self) -> Floats:
        """The prior's standard deviation of the first field at the pixels; 0-d if constant."""
        return self.stationary.sigma_on(self.survey, self.fields[0])

    @functools.cached_property
    def _sampling(self) -> PointwiseJacobian:
        """Reads the first field, less its prior mean, at the pixels.

        Only the stationary part is interpolated, so that a σ may change as sharply as it likes.
        """
        survey, sigma = self.survey, self._pixel_sigma
        sampling = PointwiseJacobian.interpolation(survey.offsets, survey.z, self.lattice.z)
        if sigma.ndim:
            at_nodes = self.stationary.sigma_on(self.lattice, self.fields[0])
            offsets, stencil = survey.offsets, np.arange(sampling.weights.shape[1])

            def rescale(a: int, b: int) -> None:
                own, line = slice(offsets[a], offsets[b]), row_of_each(offsets[a : b + 1])
                seen = at_nodes[a:b][line[:, None], sampling.first[own, None] + stencil]
                sampling.weights[own] *= sigma[own, None] / np.where(seen > 0, seen, np.inf)

            in_parallel(rescale, len(survey.xy), sampling.weights.size / max(len(survey.xy), 1))
        return sampling

    @functools.cached_property
    def _forward(self) -> Forward:
        """From ``M − M_0`` on the lattice to g(M) and G."""
        if self.volume is not None:
            return self.volume.linearise
        if self.pointwise is not None:
            pixel_mean = self.prior.mean_on(self.survey)
            return bind_pointwise(self.pointwise, self.survey, self._sampling, pixel_mean)
        forward, mean = bind(self.model, self.survey, self.lattice.z), self.mean
        return lambda deviation: forward(mean + deviation)

    @property
    def _noise_follows_flux(self) -> bool:
        """Whether C_d changes with the prediction, as a relative error of the continuum does."""
        is_relative = self.likelihood.terms is not None and self.survey.quantity == "flux"
        return is_relative and not is_linear(self.model)

    def _likelihood_at(self, prediction: Floats, inflation: float = 1.0) -> Likelihood:
        return self.likelihood.about(self._flux_for_noise(prediction), inflation)

    def _flux_for_noise(self, prediction: Floats) -> Floats | None:
        if self._noise_follows_flux:
            return prediction
        if self.likelihood.terms is None or self.survey.quantity != "flux":
            return None
        # A linear fit keeps one C_d. If its mean is zero, its "flux" can only be a contrast.
        mean = np.zeros(self.survey.n_pixels) + self.stationary.mean_on(self.survey)
        return mean if self.team.any(mean.any()) else None

    def _require_separate_sightlines(
        self, jacobian: LinearOperator, noise: NoiseCovariance, purpose: str
    ) -> None:
        mixing = {
            "the model": mixes_lines(jacobian, self.shape, self.survey.offsets),
            "the noise": noise.correlated is not None and noise.correlated.mixes_lines,
        }
        for name in filter(mixing.get, mixing):
            raise InputError(f"{name} mixes sightlines, which {purpose} are treated apart")

    def _set_tolerances(self) -> None:
        """Fill in those that were left to ``tol``."""
        settings, loosest = self.settings, self.needs.objective_tol or 0.0
        self.residual_tol = settings.residual_tol or settings.tol
        self.objective_tol = tol = settings.objective_tol or max(
            settings.tol, loosest * min(settings.tol / DEFAULT_TOL, 1)
        )
        # A non-linear fit's tol is on its objective, which errors in C_0 enter squared.
        tol = self.residual_tol if self.is_linear else max(tol, math.sqrt(tol) / 10)
        self.accuracy = Accuracy(
            settings.lattice_tol or tol, self.team.max(self._signal_to_noise())
        )

    def _signal_to_noise(self) -> float:
        """The largest ratio of prior to noise variance in a pixel, near the prior's mean."""
        signal = self._pixel_sigma
        if isinstance(self.model, PointwiseModel):
            mean = np.zeros(self.survey.n_pixels) + self.prior.mean_on(self.survey)
            signal = signal * respond(self.model, mean, self.survey).slope
        if not np.isfinite(signal).all():
            raise InputError("the model's slope is not finite at the prior's mean")
        ratio = np.abs(signal) / np.maximum(self.survey.sigma, 1e-100)
        return min(float(ratio.max(initial=0)) ** 2, thresholds.HIGHEST_SIGNAL_TO_NOISE)

    def _signal_of(self, jacobian: LinearOperator) -> Floats:
        """Each pixel's signed standard deviation under the prior: exact if G is pointwise."""
        if isinstance(jacobian, Explicit) and (explicit := jacobian.with_entries())._sees_one_point:
            return elementwise(np.multiply, explicit.slope, self._pixel_sigma)
        first = np.zeros(self.shape)
        first[0] = self.stationary.sigma_on(self.lattice, self.fields[0])
        return np.asarray(jacobian.matvec(first.ravel()))

    @functools.cached_property
    def _layout(self) -> Layout:
        survey, lattice, prior = self.survey, self.lattice, self.prior
        return Layout(
            *(survey.offsets, survey.z, lattice.z, lattice.xy, lattice.positions),
            *(prior.correlation, prior.along, prior.across),
            along_lines=functools.partial(_along_lines, self.stationary, lattice, self.fields),
            is_uniform=self.is_linear and not self._pixel_sigma.ndim,
            team=self.team,
        )

    def __getstate__(self) -> dict[str, Any]:
        """What is cached is large, holds closures, and is made again when needed."""
        state = {name: value for name, value in vars(self).items() if name not in vars(Problem)}
        return state | {"settings": self.settings.without_code()}

    def __repr__(self) -> str:
        return f"Problem({self.survey}, {type(self.model).__name__}, on {self.lattice})"


def check_kinds(survey: object, prior: object) -> None:
    """Refuse arguments of the wrong kind, which are usually in the wrong order."""
    if not isinstance(survey, Survey):
        raise InputError(f"the first argument must be a Survey, not {survey!r:.60}")
    require_prior(prior)


def _at_least_exact_noise(variance: Floats, signal: Floats) -> Floats:
    least = thresholds.EXACT_NOISE * np.square(signal)
    return np.maximum(variance, np.where(least > 0, least, 1e-100))


def _along_lines(prior: Prior, lattice: Lines, fields: tuple[str, ...]) -> tuple[Floats, Floats]:
    sigma = np.broadcast_arrays(
        *(np.atleast_2d(prior.sigma_on(lattice, field)) for field in fields)
    )
    return prior.lagged(lattice.z[1] - lattice.z[0], fields), np.stack(sigma)
