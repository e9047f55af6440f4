"""A survey, a model, a prior and noise, laid out on one lattice."""

import copy
import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator, VStack

from mfinv._support import (
    LENGTH,
    Floats,
    count,
    finite_floats,
    one_of,
    positive,
    row_of_each,
    storable,
)
from mfinv.errors import InputError
from mfinv.inference._tracers import CALIBRATION_TOL, TracerLines, calibrated
from mfinv.lines import Lines
from mfinv.models import (
    AnyModel,
    Forward,
    Linearisation,
    as_model,
    bind,
    bind_pointwise,
    needs_and_prior,
    require_exactness,
    respond,
)
from mfinv.noise import AnyNoise, Likelihood, Noise, as_noise, on_spectra, parts_of
from mfinv.operators import (
    DataCovariance,
    Explicit,
    Halo,
    HaloExchange,
    NoiseCovariance,
    PointwiseJacobian,
    mixes_lines,
)
from mfinv.parallel import ALONE, Team, elementwise, in_parallel, serial_blas
from mfinv.priors import (
    Accuracy,
    Prior,
    abilities,
    choose_nodes,
    engine_of,
    require_fields,
    require_prior,
)
from mfinv.solvers import PRECONDITIONERS, Geometry, IterativeSolver, System
from mfinv.survey import Survey, Tracers, ends_of, usable_tracers

_DEFAULT_TOL = 1e-6
# Exact pixels get this fraction of the prior's variance as noise, which keeps S invertible.
_EXACT_NOISE = 1e-10


@storable
@dataclass(frozen=True)
class Settings:
    """The options of :func:`invert`, checked. They are described there."""

    tol: float = _DEFAULT_TOL
    step: float | None = None
    preconditioner: Any = "auto"
    max_iterations: int = 2000
    max_steps: int = 200
    robust: bool = False
    annealing: Any = None
    solver: Any = None
    residual_tol: float | None = None
    objective_tol: float | None = None
    lattice_tol: float | None = None

    def __post_init__(self) -> None:
        for name in ("tol", "residual_tol", "objective_tol", "lattice_tol"):
            if name != "tol" and getattr(self, name) is None:
                continue
            tol = positive(getattr(self, name), name)
            if tol >= 1:
                raise InputError(f"{name} is relative, so it must be below 1, not {tol:g}")
            object.__setattr__(self, name, tol)
        if self.step is not None:
            object.__setattr__(self, "step", positive(self.step, "step", LENGTH))
        if not (callable(self.preconditioner) or hasattr(self.preconditioner, "shape")):
            one_of(self.preconditioner, "preconditioner", PRECONDITIONERS)
        if self.solver is not None and not callable(self.solver):
            raise InputError(
                f"solver must be a function such as scipy.sparse.linalg.cg, not {self.solver!r:.60}"
            )
        for name in ("max_iterations", "max_steps"):
            object.__setattr__(self, name, count(getattr(self, name), name))
        if self.robust not in (True, False):
            raise InputError(f"robust must be True or False, not {self.robust!r}")
        object.__setattr__(self, "robust", bool(self.robust))
        if self.annealing is not None:
            factors = [positive(f, "each annealing factor") for f in np.atleast_1d(self.annealing)]
            object.__setattr__(self, "annealing", tuple(f for f in factors if f != 1))

    def without_code(self) -> Self:
        """The same, less a user's own preconditioner and solver, which change no answer."""
        name = self.preconditioner if isinstance(self.preconditioner, str) else "auto"
        return dataclasses.replace(self, preconditioner=name, solver=None)


class Problem:
    """Everything about an inversion that stays fixed while it iterates. Nothing is solved yet.

    Parameters
    ----------
    survey, model, prior, noise
        As for :func:`invert`.
    nodes : array_like, optional
        The lattice's nodes along the line of sight, in place of those that would be chosen.
    **options
        Those of :func:`invert`, such as ``tracers``, ``step``, ``tol`` and ``preconditioner``.

    Attributes
    ----------
    spectra, model, prior, noise, settings
        What it was given, with any arrays tied to the survey's sightlines.
    tracers : Tracers or None
        Those that have lines in the survey, with any values that were learned.
    survey : Survey
        All the data: the ``spectra``, and after them a line for each tracer.
    lattice : Lines
        The survey's sightlines with the nodes, or for a model of a volume its grid's columns.
    fields : tuple of str
        The names of the unknowns.
    shape : tuple of int
        That of the unknowns: ``(n_fields, n_sightlines, n_nodes)``.

    Examples
    --------
    The Wiener filter, step by step:

    >>> survey = mfinv.Survey.from_arrays([[0, 0]], [0.0, 9.0], [[1.0, -2.0]], 1.0, "delta")
    >>> prior = mfinv.SeparablePrior(1.0, mfinv.Gaussian(1.0), None)
    >>> problem = mfinv.Problem(survey, mfinv.Linear(), prior)
    >>> system = problem.linearise()
    >>> weights = system.solve().x
    >>> deviation = problem.deviation(system.jacobian.H @ weights)
    >>> problem.forward(deviation).prediction.round(3)
    array([ 0.5, -1. ])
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
        tracers: Tracers | None = options.pop("tracers", None)
        self.survey = self.spectra = survey
        self.settings = Settings(**options)
        self.team = _team
        with_tracers = None if tracers is None else as_model(model).with_tracers(tracers)
        if with_tracers is not None:  # a model of a volume fits them itself
            model, tracers = with_tracers, None
        self.model = as_model(model).attached(survey)
        self.noise = as_noise(noise, survey)

        # What the model asks of the prior.
        physics = as_model(self.model)
        self.needs, prior = needs_and_prior(physics, prior.attached(survey), survey)
        self.fields = self.needs.fields
        self.volume = physics.volume(survey, prior)
        require_fields(prior, self.fields)
        all_sightlines = Lines(np.concatenate(_team.gather(survey.xy)), [0.0], survey.frame)
        self.prior = prior = physics.restrict(prior, all_sightlines)
        is_pointwise = self.needs.step is None and physics.respond is not None
        self.pointwise = physics if is_pointwise else None
        self.tracers = None if tracers is None else self._calibrated(tracers)
        self.tracer_lines: TracerLines | None = None
        if self.tracers is not None:
            self.tracer_lines = TracerLines.of(self.tracers, survey, prior, _team)
            self.survey = survey = self.tracer_lines.survey
            self.prior = prior = self.tracer_lines.prior
        # Preconditioners and lattices imitate the prior as it is without any point constraints.
        self.stationary = abilities(prior).unconstrained
        # Its standard deviation of the first field at the pixels; 0-d if that is constant.
        self.pixel_sigma = self.stationary.sigma_on(survey, self.fields[0])

        self.likelihood = self._make_likelihood(physics.is_linear)
        self.is_linear = physics.is_linear and self.likelihood.tails is None
        if _team.any((survey.sigma == 0).any()):
            require_exactness(self.is_linear and is_pointwise)
        self._set_tolerances()
        self.lattice = self._make_lattice(nodes)
        self.shape = (len(self.fields), *self.lattice.shape)

    @functools.cached_property
    def mean(self) -> Floats:
        """M_0, which broadcasts to ``shape``."""
        means = [np.atleast_2d(self.prior.mean_on(self.lattice, field)) for field in self.fields]
        return np.stack(np.broadcast_arrays(*means))

    @functools.cached_property
    def covariance(self) -> LinearOperator:
        """C_0, between the unknowns."""
        return prior_covariance(self, self.accuracy)

    @functools.cached_property
    def interpolation(self) -> PointwiseJacobian:
        """The operator that reads the first field, less its prior mean, at the pixels.

        Only the stationary part is interpolated, so that a σ may change as sharply as it likes.
        """
        survey, sigma = self.survey, self.pixel_sigma
        operator = PointwiseJacobian.interpolation(survey.offsets, survey.z, self.lattice.z)
        if not sigma.ndim:
            return operator
        at_nodes = self.stationary.sigma_on(self.lattice, self.fields[0])
        stencil = np.arange(operator.weights.shape[1])

        def rescale(start: int, stop: int) -> None:
            own = slice(survey.offsets[start], survey.offsets[stop])
            line = row_of_each(survey.offsets[start : stop + 1])
            seen = at_nodes[start:stop][line[:, None], operator.first[own, None] + stencil]
            operator.weights[own] *= sigma[own, None] / np.where(seen > 0, seen, np.inf)

        in_parallel(rescale, len(survey.xy), operator.weights.size / max(len(survey.xy), 1))
        if self.tracer_lines is None:
            return operator
        return self.tracer_lines.blurred(operator, self.lattice.z)

    def deviation(self, dual: Floats) -> Floats:
        """``M − M_0 = C_0 dual``, equation (A5), as an array of ``shape``.

        Parameters
        ----------
        dual : ndarray
            One number for each unknown, such as ``Gᵀ W``.
        """
        return np.asarray(self.covariance.matvec(dual.ravel())).reshape(self.shape)

    def forward(self, deviation: Floats) -> Linearisation:
        """The model's ``prediction`` g(M) and its ``jacobian`` G.

        Parameters
        ----------
        deviation : ndarray of ``shape``
            ``M − M_0``.
        """
        return self._bound_model(deviation)

    @serial_blas()
    def linearise(self, fields: ArrayLike | None = None) -> System:
        """The linear system of one step, equation (A4).

        Parameters
        ----------
        fields : array_like of ``shape``, optional
            The M about which the model is taken as linear. By default the prior's mean.
        """
        if fields is None:
            return system_about(self, np.zeros(self.shape))
        given = finite_floats(fields, "fields")
        has_right_size = given.size == math.prod(self.shape)
        if not has_right_size or given.shape[-1] not in (given.size, self.shape[-1]):
            raise InputError(f"fields has shape {given.shape}, but the lattice's is {self.shape}")
        return system_about(self, given.reshape(self.shape) - self.mean)

    def system(
        self,
        jacobian: LinearOperator,
        noise: NoiseCovariance,
        rhs: Floats,
        solver: IterativeSolver | None = None,
        covariance: LinearOperator | None = None,
    ) -> System:
        """``(C_d + G C_0 Gᵀ) W = rhs`` from its parts, with this problem's way of solving it.

        Parameters
        ----------
        jacobian : LinearOperator
            G.
        noise : NoiseCovariance
            C_d.
        rhs : ndarray, shape (n_pixels,)
            The right-hand side.
        solver : optional
            The ``solver`` of an earlier system on these pixels, whose work is then reused.
        covariance : LinearOperator, optional
            C_0, in place of :attr:`covariance`.
        """
        if self.team.size > 1:
            require_separate_sightlines(self, jacobian, noise, "under MPI")
        signal = self._signal(jacobian)
        variance = elementwise(_at_least_exact_noise, noise.variance, signal)
        if not np.array_equal(variance, noise.variance):
            noise = noise.replace(variance=variance)
        operator = DataCovariance(noise, jacobian, covariance or self.covariance)
        return System(operator, rhs, signal, self._geometry, solver or self._new_solver())

    def replace(self, **changes: Any) -> "Problem":
        """A new problem that differs from this one in some arguments.

        Parameters
        ----------
        **changes
            Any of those of :class:`Problem`. The nodes are kept, unless ``nodes=None`` is given.
        """
        arguments: dict[str, Any] = {
            "survey": self.spectra,
            "tracers": self.tracers,
            "model": self.model,
            "prior": self.prior,
            "noise": self.noise,
            "nodes": self.lattice.z,
            "_team": self.team,
        }
        return Problem(**arguments | vars(self.settings) | changes)

    def _calibrated(self, tracers: Tracers) -> Tracers | None:
        """The usable tracers, with any values that they lack learned from the spectra alone."""
        survey = self.spectra
        tracers = usable_tracers(tracers, np.concatenate(self.team.gather(ends_of(survey))))
        if abilities(self.prior).with_tracers is None:
            raise InputError(
                f"tracers measure the matter, which {type(self.prior).__name__} does not describe "
                "beside the flux: use the forest's own prior"
            )
        ones = np.ones(survey.n_pixels)
        is_direct = self.pointwise is not None and self.pointwise.is_linear
        if not is_direct or self.team.any((respond(self.model, ones, survey).slope != 1).any()):
            raise InputError("tracers need a model in which the data are the field itself")
        if self.settings.robust or any(part.pixel_distribution() for part in parts_of(self.noise)):
            raise InputError(
                "tracers cannot be fitted with heavy-tailed noise, which would set every one of "
                "them aside as an outlier: mask the bad pixels instead"
            )
        if tracers.bias is not None:
            return tracers
        parts = survey, self.model, self.prior, self.noise
        return calibrated(tracers, Problem(*parts, _team=self.team, tol=CALIBRATION_TOL))

    def _make_likelihood(self, is_model_linear: bool) -> Likelihood:
        survey = self.survey
        noise = self.noise if self.tracers is None else on_spectra(self.noise, self.spectra)
        if self.volume is not None:
            survey = survey.with_sigma_floor(self.volume.least_sigma)
        likelihood = Likelihood(survey, noise, self.settings.robust, self.team)
        if not (is_model_linear and likelihood.follows_flux):
            return likelihood
        # A linear fit keeps one C_d. If its mean is zero, its "flux" can only be a contrast.
        mean = np.zeros(survey.n_pixels) + self.stationary.mean_on(survey)
        return likelihood.held_at(mean if self.team.any(mean.any()) else None)

    def _set_tolerances(self) -> None:
        """Fill in those that were left to ``tol``."""
        settings = self.settings
        self.residual_tol = settings.residual_tol or settings.tol
        loosest = (self.needs.objective_tol or 0.0) * min(settings.tol / _DEFAULT_TOL, 1)
        self.objective_tol = settings.objective_tol or max(settings.tol, loosest)
        lattice_tol = self.residual_tol
        if not self.is_linear:  # errors in C_0 enter the objective squared
            lattice_tol = max(self.objective_tol, math.sqrt(self.objective_tol) / 10)
        self.accuracy = Accuracy(settings.lattice_tol or lattice_tol, self._signal_to_noise())

    def _signal_to_noise(self) -> float:
        """The largest ratio of prior to noise variance in a pixel, near the prior's mean."""
        signal = self.pixel_sigma
        if as_model(self.model).respond is not None:
            mean = np.zeros(self.survey.n_pixels) + self.prior.mean_on(self.survey)
            signal = signal * respond(self.model, mean, self.survey).slope
        if not np.isfinite(signal).all():
            raise InputError("the model's slope is not finite at the prior's mean")
        ratio = np.abs(signal) / np.maximum(self.survey.sigma, 1e-100)
        return self.team.max(min(float(ratio.max(initial=0)) ** 2, 1 / _EXACT_NOISE))

    def _make_lattice(self, nodes: ArrayLike | None) -> Lines:
        survey, needs = self.survey, self.needs
        if self.volume is not None:
            return Lines(self.volume.sites.xy, self.volume.sites.z, survey.frame)
        if nodes is None:
            step = self.settings.step
            wanted = None if needs.step is None else needs.step * needs.coarsening
            nodes = choose_nodes(
                survey, self.prior.along, self.accuracy, step, self.team, wanted, needs.padding
            )
            if self.tracer_lines is not None:
                nodes = self.tracer_lines.padded(nodes, self.team)
        return Lines(survey.xy, finite_floats(nodes, "nodes", LENGTH), survey.frame)

    @functools.cached_property
    def _bound_model(self) -> Forward:
        if self.volume is not None:
            return self.volume.linearise
        if self.pointwise is not None:
            pixel_mean = self.prior.mean_on(self.survey)
            return bind_pointwise(self.pointwise, self.survey, self.interpolation, pixel_mean)
        forward = bind(self.model, self.survey, self.lattice.z)
        mean = self.mean
        return lambda deviation: forward(mean + deviation)

    def _signal(self, jacobian: LinearOperator) -> Floats:
        """Each pixel's signed standard deviation under the prior: exact if G is pointwise."""
        explicit = jacobian.with_entries() if isinstance(jacobian, Explicit) else None
        if explicit is not None and explicit.sees_one_point:
            return elementwise(np.multiply, explicit.slope, self.pixel_sigma)
        first = np.zeros(self.shape)
        first[0] = self.stationary.sigma_on(self.lattice, self.fields[0])
        return np.asarray(jacobian.matvec(first.ravel()))

    @functools.cached_property
    def _geometry(self) -> Geometry:
        along_lines = functools.partial(_along_lines, self.stationary, self.lattice, self.fields)
        return Geometry(
            offsets=self.survey.offsets,
            z=self.survey.z,
            nodes=self.lattice.z,
            xy=self.lattice.xy,
            positions=self.lattice.positions,
            correlation=self.prior.correlation,
            along=self.prior.along,
            across=self.prior.across,
            along_lines=along_lines,
            is_uniform=self.is_linear and not self.pixel_sigma.ndim,
            team=self.team,
        )

    def _new_solver(self) -> IterativeSolver:
        settings = self.settings
        wanted = settings.without_code().preconditioner
        if wanted == "auto" and self.volume is not None:
            wanted = "jacobi"  # the others need unknowns that lie on the sightlines
        return IterativeSolver(
            tol=self.residual_tol,
            max_iterations=settings.max_iterations,
            wanted=wanted,
            own=None if isinstance(settings.preconditioner, str) else settings.preconditioner,
            method=settings.solver,
            final_tol=None if self.is_linear else self.objective_tol,
        )

    def __getstate__(self) -> dict[str, Any]:
        """What is cached is large, holds closures, and is made again when needed."""
        state = {name: value for name, value in vars(self).items() if name not in vars(Problem)}
        return state | {"settings": self.settings.without_code()}

    def __repr__(self) -> str:
        return f"Problem({self.survey}, {type(self.model).__name__}, on {self.lattice})"


class Result:
    """The base of a posterior and of an ensemble: the parts of the problem that they answer."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @property
    def survey(self) -> Survey:
        """The spectra."""
        return self._problem.spectra

    @property
    def tracers(self) -> Tracers | None:
        """Any that were fitted with the spectra, with the values that were learned."""
        return self._problem.tracers or getattr(self.model, "tracers", None)

    @property
    def model(self) -> AnyModel:
        """The forward model."""
        return self._problem.model

    @property
    def prior(self) -> Prior:
        """The prior."""
        return self._problem.prior

    @property
    def noise(self) -> Noise | None:
        """The noise that was given on top of the survey's own."""
        return self._problem.noise


def problem_of(result: Result) -> Problem:
    """The problem behind a result, for mfinv's other packages."""
    return result._problem


def check_kinds(survey: object, prior: object) -> None:
    """Refuse arguments of the wrong kind, which are usually in the wrong order."""
    if not isinstance(survey, Survey):
        raise InputError(f"the first argument must be a Survey, not {survey!r:.60}")
    require_prior(prior)


def require_separate_sightlines(
    problem: Problem, jacobian: LinearOperator, noise: NoiseCovariance, purpose: str
) -> None:
    """Refuse a G or a C_d that links the pixels of different sightlines."""
    if mixes_lines(jacobian, problem.shape, problem.survey.offsets):
        raise InputError(f"the model mixes sightlines, which {purpose} are treated apart")
    if noise.correlated is not None and noise.correlated.mixes_lines:
        raise InputError(f"the noise mixes sightlines, which {purpose} are treated apart")


def system_about(problem: Problem, deviation: Floats, model: Linearisation | None = None) -> System:
    """The system at ``M_0 + deviation``, where the model may be known already."""
    model = model or problem.forward(deviation)
    likelihood = problem.likelihood.at(model.prediction)
    residual = problem.survey.values - model.prediction
    noise = likelihood.covariance(likelihood.reweighted_at(residual))
    rhs = residual + model.jacobian.matvec(deviation.ravel())
    return problem.system(model.jacobian, noise, rhs)


def prior_covariance(
    problem: Problem, accuracy: Accuracy, wanted: tuple[str, ...] = ()
) -> LinearOperator:
    """The covariance of the ``wanted`` fields on the lattice, by default the unknowns, with those.

    Under MPI a rank has its own rows, and borrows the lines within reach for each product.
    """
    prior, lines, fields = problem.prior, problem.lattice, problem.fields
    if not wanted and (problem.team.size == 1 or prior.across is None):
        return prior.covariance(lines, fields, accuracy)
    wanted = wanted or fields
    halo = Halo.within(prior.reach(accuracy, (*wanted, *fields)), lines.positions, problem.team)
    seen = Lines(halo.extend(lines.xy), lines.z, lines.frame)
    exchange = HaloExchange(halo, len(fields), len(lines.z))
    if not len(lines.xy):
        return exchange  # a rank with no sightline has no rows, but still takes part
    rows = [prior.cross_covariance(lines, field, seen, fields, accuracy) for field in wanted]
    own_rows = rows[0] if len(rows) == 1 else VStack(rows)
    covariance = own_rows @ exchange
    covariance.engine = engine_of(rows[0])
    return covariance


def with_smoothed_prior(problem: Problem, prior: Prior) -> Problem:
    """A view of a problem, under a prior that differs only in fields other than the unknowns.

    Those enter no operator, so the view shares them all: a large survey has no room for two sets.
    """
    view = copy.copy(problem)
    vars(view).update(vars(problem), prior=prior, stationary=prior)
    return view


def _at_least_exact_noise(variance: Floats, signal: Floats) -> Floats:
    least = _EXACT_NOISE * np.square(signal)
    return np.maximum(variance, np.where(least > 0, least, 1e-100))


def _along_lines(prior: Prior, lattice: Lines, fields: tuple[str, ...]) -> tuple[Floats, Floats]:
    sigmas = [np.atleast_2d(prior.sigma_on(lattice, field)) for field in fields]
    step = lattice.z[1] - lattice.z[0]
    return prior.lagged(step, fields), np.stack(np.broadcast_arrays(*sigmas))
