"""``S W = r``: one system, the solver of a problem's systems, and its choice of preconditioner."""

from __future__ import annotations

import copy
import dataclasses
import functools
import logging
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import Floats, finite_floats, plain, stage, total_memory
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning
from mfinv.kernels import Exponential, is_kinked
from mfinv.operators import (
    DataCovariance,
    ExplicitJacobian,
    NoiseCovariance,
    as_operator,
    explicit_jacobian,
    is_regular,
)
from mfinv.parallel import ALONE, Team
from mfinv.solvers._cg import CGResult, LinearSolver, conjugate_gradient, solve_with
from mfinv.solvers._preconditioners import (
    BLOCK_BYTES_PER_PIXEL,
    BundleInverse,
    Geometry,
    InverseWithTerms,
    Jacobi,
    LineFactor,
    MarkovInverse,
    SparseBuilder,
    finest_power,
    markov_length,
)

Preconditioner: TypeAlias = "str | LinearOperator | Callable[[System], Any]"

PRECONDITIONERS = ("auto", "none", "jacobi", "sparse_inverse", "line_factor")  # a user may ask for
_SPARSE_INVERSES = ("swept_inverse", "sparse_inverse", "wide_inverse", "block_inverse")

# These numbers decide which preconditioner is used. None of them changes an answer.
# After this many iterations a stronger preconditioner repays its set-up.
_PATIENCE = 200
# Setting up the sparse inverse costs about as much as this many Jacobi iterations.
_WORTH_A_FACTOR = 120
# A survey of so many pixels is whitened line by line, if the mean correlation of a line with its
# nearest is below the second number. What lines do share then leaves about this condition number.
_MANY_PIXELS, _LITTLE_SHARED, _LONE_CONDITION = 1 << 18, 0.35, 4.0
_PIXELS_FOR_A_SWEEP = 30_000
# Below this share of noise in a pixel's variance, a few neighbours cannot predict a smooth field.
_NEARLY_EXACT = 1e-3
# A bundle's eigenvectors cost the cube of its lines: about a second for this many.
_LARGEST_BUNDLE = 640
# Whole blocks are tried only if they leave most of the memory to the fit.
_BLOCKS_MEMORY_SHARE = 0.2

_log = logging.getLogger("mfinv.solvers")


class Choice(NamedTuple):
    """A method that was chosen, and why."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name}, because {self.reason}"


class System:
    """``S W = r``, equation (A4) of the paper, as returned by :meth:`mfinv.Problem.linearise`.

    Attributes
    ----------
    prior, jacobian, noise : LinearOperator
        C_0, G and C_d.
    operator : LinearOperator
        ``S = C_d + G C_0 Gᵀ``.
    rhs : ndarray, shape (n_pixels,)
        ``r = D − g(M) + G (M − M_0)``. The next fields are ``M_0 + C_0 Gᵀ W``.
    signal : ndarray, shape (n_pixels,)
        Each pixel's standard deviation under the prior, with the sign of its response.
    solver : object
        It holds the options of the solve. Systems that are given the same one by
        :meth:`mfinv.Problem.system` share the work on their preconditioners.
    """

    def __init__(
        self,
        _operator: DataCovariance,
        _rhs: Floats,
        _signal: Floats,
        _geometry: Geometry,
        _solver: IterativeSolver,
    ) -> None:
        self.operator = _operator
        self.prior: LinearOperator = _operator.prior
        self.jacobian: LinearOperator = _operator.jacobian
        self.noise: NoiseCovariance = _operator.noise
        self.rhs = _rhs
        self.signal = _signal
        self.solver = _solver
        self._geometry = _geometry
        self._own = _solver.own

    @property
    def diagonal(self) -> Floats:
        """The diagonal of S, less any continuum terms. It is exact for a pointwise model."""
        return np.asarray(np.square(self.signal) + self.noise.rough_diagonal)

    @functools.cached_property
    def explicit_jacobian(self) -> ExplicitJacobian | None:
        """G with its entries, or ``None`` if it mixes sightlines or has too many to list."""
        geometry = self._geometry
        return explicit_jacobian(self.jacobian, geometry.offsets, geometry.z, geometry.nodes)

    @functools.cached_property
    def choice(self) -> Choice:
        """The ``name`` of the :attr:`preconditioner`, and the ``reason`` for it."""
        return choose_preconditioner(self, self.solver.last_choice)

    @functools.cached_property
    def preconditioner(self) -> LinearOperator | None:
        """An operator that approximates ``S⁻¹``, made when first asked for."""
        own = self._own
        if own is None:
            return self.solver.make_preconditioner(self)
        if not hasattr(own, "shape"):
            # The function sees mfinv's own choice as system.preconditioner, and may build on it.
            without_own = self._with_solver(self.solver)
            without_own._own = None
            own = own(without_own)
        if own is not None and getattr(own, "shape", None) != self.operator.shape:
            raise InputError(
                f"the preconditioner must be an operator of shape {self.operator.shape}, "
                f"not {own!r:.60}"
            )
        return None if own is None else as_operator(own)

    def solve(self, rhs: ArrayLike | None = None, tol: float | None = None) -> CGResult:
        """Solve for W as :func:`mfinv.invert` would.

        Parameters
        ----------
        rhs : array_like, shape (n_pixels,), optional
            By default the system's own.
        tol : float, optional
            The relative residual at which to stop. By default the problem's ``residual_tol``.
        """
        vector = self.rhs if rhs is None else finite_floats(rhs, "rhs")
        result = self.solver.solve(self, vector, self.solver.tol if tol is None else tol)
        if not result.converged:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        return result

    @functools.cached_property
    def _best(self) -> str:
        """The strongest family of preconditioners that G allows on every rank."""
        name = "jacobi"
        if self.explicit_jacobian is not None:
            name = "sparse_inverse" if self.explicit_jacobian.sees_one_point else "line_factor"
        # A rank with no line has no entries to find, and must follow the others.
        names = set(self._geometry.team.gather(name if len(self.signal) else None)) - {None}
        return str(names.pop()) if len(names) == 1 else "jacobi"

    def _with_solver(self, solver: IterativeSolver) -> System:
        system = copy.copy(self)
        system.solver = solver
        system._own = solver.own
        vars(system).pop("choice", None)
        vars(system).pop("preconditioner", None)
        return system

    def __repr__(self) -> str:
        n_pixels, n_unknowns = self.jacobian.shape
        return f"System({n_pixels:,} pixels, {n_unknowns:,} unknowns)"


@dataclasses.dataclass(eq=False)
class IterativeSolver:
    """Solves the successive systems of one problem, and remembers which preconditioner served.

    Attributes
    ----------
    tol, max_iterations
        Where a solve stops, by default.
    wanted : str
        One of :data:`PRECONDITIONERS`.
    own, method
        The user's preconditioner, and the user's function in place of conjugate gradients.
    final_tol : float, optional
        The residual that all the solves together reach, if that is not ``tol``.
    """

    tol: float
    max_iterations: int
    wanted: str = "auto"
    own: Any = None
    method: LinearSolver | None = None
    final_tol: float | None = None
    last_choice: Choice | None = None
    _builder: SparseBuilder | None = None

    def solve(
        self,
        system: System,
        rhs: Floats,
        tol: float,
        start: Floats | None = None,
        reduction: float = 0.0,
        callback: Callable[[Floats], object] | None = None,
    ) -> CGResult:
        """``S⁻¹ rhs``, with a stronger preconditioner if it drags on. The caller checks it."""
        comm = system._geometry.team.comm
        iterate: Callable[..., CGResult]
        if self.method is None:
            iterate = functools.partial(
                conjugate_gradient, callback=callback, comm=comm, warn=False
            )
        else:
            iterate = functools.partial(solve_with, self.method)
        earlier_residuals = np.empty(0)
        while True:
            n_left = self.max_iterations - len(earlier_residuals)
            stronger = system.choice
            if self.method is None and n_left > _PATIENCE:
                stronger = choose_preconditioner(system, system.choice, is_slow=True)
            is_last_try = stronger == system.choice
            result = iterate(
                system.operator,
                plain(rhs),
                system.preconditioner,
                tol=tol,
                reduction=reduction,
                max_iterations=n_left if is_last_try else _PATIENCE,
                start=start,
            )
            if is_last_try or result.status != "iteration limit":
                break
            earlier_residuals = np.append(earlier_residuals, result.residuals[:-1])
            start = result.x
            system.choice = stronger
            del system.preconditioner  # frees the old one first
        result = dataclasses.replace(
            result, residuals=np.append(earlier_residuals, result.residuals)
        )
        _log.debug("solve: %s", result.message)
        self._warn_if_slow(system, result)
        return result

    def make_preconditioner(self, system: System, helpers: Team = ALONE) -> LinearOperator | None:
        """The one that the system's ``choice`` names. ``helpers`` are ranks that each hold it."""
        name = system.choice.name
        if self.last_choice is None or self.last_choice.name != name:
            _log.info("preconditioner: %s", system.choice)
        self.last_choice = system.choice
        if name == "none":
            return None
        with stage("making the preconditioner", logging.DEBUG):
            if name in _SPARSE_INVERSES:
                self._builder = self._builder or SparseBuilder(system._geometry)
                return self._builder.make(name, system.signal, system.noise, helpers)
            inverse = _MAKERS[name](system)
            terms = system.noise.terms
            return inverse if terms is None else InverseWithTerms(inverse, terms)

    def _warn_if_slow(self, system: System, result: CGResult) -> None:
        is_ours = system._own is None and self.wanted == "auto"
        if is_ours and result.iterations > _PATIENCE and system.explicit_jacobian is None:
            warnings.warn(
                "the solve is slow, since only a diagonal preconditioner suits a Jacobian that "
                "mixes sightlines or has too many entries to list: pass your own as preconditioner",
                MfinvWarning,
                stacklevel=1,
            )


def choose_preconditioner(system: System, earlier: Choice | None, is_slow: bool = False) -> Choice:
    """Pick the preconditioner of a system: the first row of this table that applies.

    ======================================================  ==================
    The user gave one, or named one that suits every G      that one
    G mixes sightlines, or has too many entries to list     ``jacobi``
    Each pixel sees a stretch of its sightline              ``line_factor``
    ``wide_inverse`` is slow, and blocks fit in memory      ``block_inverse``
    ``sparse_inverse`` or ``swept_inverse`` is slow         ``wide_inverse``
    The ``earlier`` choice was one of those four            the same again
    The survey is large, and its sightlines share little *  ``markov``
    The noise is so large that few iterations are needed *  ``jacobi``
    Nearly exact pixels fill a small, smooth bundle *       ``bundle``
    The field is rough, and the pixels many and even        ``swept_inverse``
    Otherwise                                               ``sparse_inverse``
    ======================================================  ==================

    The starred rows are skipped if the user asked for "sparse_inverse", or if the ``earlier``
    choice ``is_slow``.
    """
    wanted = system.solver.wanted
    if system._own is not None:
        return Choice("own", "it was given")
    if wanted not in ("auto", "sparse_inverse", "line_factor"):  # any other suits every G
        return Choice(wanted, "it was asked for")
    best = system._best
    if wanted not in ("auto", best):
        raise InputError(f"the {wanted} preconditioner does not suit this model: use {best}")
    if best == "jacobi":
        return Choice("jacobi", "G mixes sightlines, or has too many entries to list")
    if best == "line_factor":
        return Choice("line_factor", "each pixel sees a stretch of its sightline")

    slow = f"{earlier.name} needed over {_PATIENCE} iterations" if earlier and is_slow else ""
    if earlier is not None and earlier.name in _SPARSE_INVERSES:
        if slow and earlier.name == "wide_inverse" and _blocks_fit(system):
            return Choice("block_inverse", slow)
        if slow and earlier.name in ("sparse_inverse", "swept_inverse"):
            return Choice("wide_inverse", slow)
        return earlier
    if wanted == "auto" and not slow:
        if _has_lone_lines(system) and _is_quick(system, _markov_condition(system)):
            return Choice("markov", "the survey is large, and its sightlines share little")
        if _is_quick(system, _jacobi_condition(system)):
            return Choice("jacobi", "the noise is so large that few iterations are needed")
        if _fills_a_smooth_bundle(system):
            return Choice("bundle", "nearly exact pixels fill a small, smooth bundle")
    if _suits_a_sweep(system):
        return Choice("swept_inverse", slow or "the field is rough, and the pixels many and even")
    reason = "each pixel sees one point, and the noise is small"
    return Choice("sparse_inverse", slow or (reason if wanted == "auto" else "it was asked for"))


def _is_quick(system: System, condition: float) -> bool:
    """Whether the classical bound on the iterations, at this condition number, is low."""
    tol = system.solver.final_tol or system.solver.tol
    return math.sqrt(condition) / 2 * math.log(2 / tol) < _WORTH_A_FACTOR


def _jacobi_condition(system: System) -> float:
    """An estimate, from bounds on the eigenvalues of S when it is scaled to a unit diagonal."""
    team = system._geometry.team
    diagonal = system.diagonal
    scale = np.copysign(1 / np.sqrt(diagonal), system.signal)
    # The terms are left out, since every preconditioner treats them exactly.
    operator = DataCovariance(system.noise.replace(terms=None), system.jacobian, system.prior)
    largest = team.max((scale * operator.matvec(scale)).max(initial=1))
    smallest = team.min((system.noise.variance / diagonal).min(initial=1))
    return largest / smallest


def _has_lone_lines(system: System) -> bool:
    geometry = system._geometry
    if geometry.across is None or geometry.n_pixels < _MANY_PIXELS:
        return False
    return geometry.neighbour_correlation < _LITTLE_SHARED


def _markov_condition(system: System) -> float:
    """An exponential has too much power in the finest wave, which matters if noise has less."""
    geometry = system._geometry
    if not geometry.pixel_spacing:
        return math.inf
    true = finest_power(geometry.along, geometry.pixel_spacing)
    assumed = finest_power(Exponential(markov_length(geometry.along)), geometry.pixel_spacing)
    ratio = geometry.team.max((np.square(system.signal) / system.noise.variance).max(initial=0))
    return _LONE_CONDITION * (1 + ratio * assumed) / (1 + ratio * true)


def _fills_a_smooth_bundle(system: System) -> bool:
    """Whether nearly exact pixels, all alike, lie one on each node of a modest bundle."""
    geometry = system._geometry
    n_lines, n_nodes = len(geometry.xy), len(geometry.nodes)
    share = system.noise.variance / system.diagonal
    return bool(
        geometry.is_uniform
        and system.noise.is_white
        and geometry.team.size == 1
        and geometry.across is not None
        and n_lines <= _LARGEST_BUNDLE
        and share.max() < min(_NEARLY_EXACT, 10 * share.min() + 1e-6)
        and n_nodes > 1
        and is_regular(geometry.nodes)
        and system.explicit_jacobian is not None
        and np.array_equal(system.explicit_jacobian.first, np.tile(np.arange(n_nodes), n_lines))
        and not is_kinked(geometry.along)
    )


def _suits_a_sweep(system: System) -> bool:
    geometry = system._geometry
    is_rough = is_kinked(geometry.along) and (geometry.across is None or is_kinked(geometry.across))
    return is_rough and geometry.n_pixels >= _PIXELS_FOR_A_SWEEP and geometry.has_even_pixels


def _blocks_fit(system: System) -> bool:
    n_bytes = BLOCK_BYTES_PER_PIXEL * len(system.signal)
    return system._geometry.team.size == 1 and n_bytes < _BLOCKS_MEMORY_SHARE * total_memory()


def _make_jacobi(system: System) -> LinearOperator:
    return Jacobi(system.diagonal)


def _make_markov(system: System) -> LinearOperator:
    geometry, noise = system._geometry, system.noise
    shared = noise.rough_diagonal - noise.variance
    signal = np.copysign(np.sqrt(np.square(system.signal) + shared), system.signal)
    length = markov_length(geometry.along)
    return MarkovInverse(geometry.offsets, geometry.z, length, signal, noise.variance)


def _make_bundle(system: System) -> LinearOperator:
    geometry = system._geometry
    step = geometry.nodes[1] - geometry.nodes[0]
    noise = system.noise.variance.mean() / system.signal[0] ** 2
    return BundleInverse(geometry.correlation, geometry.positions, len(geometry.nodes), step, noise)


def _make_line_factor(system: System) -> LinearOperator:
    if system.explicit_jacobian is None:  # a rank with no line
        return Jacobi(system.diagonal)
    lagged, sigma = system._geometry.prior_along_lines
    return LineFactor(system.explicit_jacobian, system.noise.rough_diagonal, lagged, sigma)


# Each approximates S⁻¹ without the noise's terms, and keeps sightlines apart if there are any.
_MAKERS = {
    "jacobi": _make_jacobi,
    "markov": _make_markov,
    "bundle": _make_bundle,
    "line_factor": _make_line_factor,
}


def best_preconditioner(system: System) -> str:
    """The strongest family that G allows: "sparse_inverse", "line_factor" or "jacobi"."""
    return system._best


def for_many_solves(system: System) -> System:
    """The system, with a dearer preconditioner in place of Jacobi's: many solves repay that."""
    is_diagonal = system.solver.method is None and system.choice.name == "jacobi"
    return _with_best_preconditioner(system) if is_diagonal else system


def prepare(system: System, helpers: Team) -> None:
    """Make the preconditioner now, with the help of ranks that each hold this same system."""
    if system._own is None:
        system.preconditioner = system.solver.make_preconditioner(system, helpers)


def strongest_inverse(system: System) -> LinearOperator:
    """The strongest preconditioner that knows its determinant. It links no two ranks."""
    if system._geometry.team.size == 1:
        return _with_best_preconditioner(system).preconditioner
    alone = system._with_solver(_solver_with_best_preconditioner(system))
    if not len(system.signal):
        return Jacobi(system.signal)
    alone._geometry = dataclasses.replace(system._geometry, team=ALONE)
    return alone.preconditioner


def _with_best_preconditioner(system: System) -> System:
    name = system.choice.name
    if name in (system._best, "swept_inverse", "wide_inverse"):  # blocks have no determinant
        return system
    return system._with_solver(_solver_with_best_preconditioner(system))


def _solver_with_best_preconditioner(system: System) -> IterativeSolver:
    return IterativeSolver(system.solver.tol, system.solver.max_iterations, system._best)
