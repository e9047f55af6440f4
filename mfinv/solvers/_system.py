"""The linear system of one step."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import Floats, finite_floats, plain
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning
from mfinv.operators import DataCovariance, NoiseCovariance, as_operator
from mfinv.solvers import _thresholds as thresholds
from mfinv.solvers._cg import CGResult, conjugate_gradient
from mfinv.solvers._foreign import LinearSolver, solve_with
from mfinv.solvers._preconditioning import Anatomy, Preconditioning

Preconditioner: TypeAlias = "str | LinearOperator | Callable[[System], Any]"


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """How the systems of one problem are solved. ``own`` is a user's preconditioner."""

    preconditioning: Preconditioning
    tol: float
    max_iterations: int
    own: Any = None
    solver: LinearSolver | None = None

    @property
    def is_ours(self) -> bool:
        """Whether the user gave neither."""
        return self.own is None and self.solver is None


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
    """

    def __init__(self, _anatomy: Anatomy, _rhs: Floats, _method: Method) -> None:
        self._anatomy, self._method, self.rhs = _anatomy, _method, _rhs
        self.operator: DataCovariance = _anatomy.operator
        self.prior: LinearOperator = self.operator.prior
        self.jacobian: LinearOperator = self.operator.jacobian
        self.noise: NoiseCovariance = self.operator.noise

    @property
    def diagonal(self) -> Floats:
        """The diagonal of S, less any continuum terms. It is exact for a pointwise model."""
        return self._anatomy.diagonal()

    @functools.cached_property
    def preconditioner(self) -> LinearOperator | None:
        """An operator that approximates ``S⁻¹``, made when first asked for."""
        own = self._method.own
        if own is None:
            return self._method.preconditioning.make(self._anatomy)
        if not hasattr(own, "shape"):
            # The function sees mfinv's own choice as system.preconditioner, and may build on it.
            own = own(System(self._anatomy, self.rhs, dataclasses.replace(self._method, own=None)))
        if own is not None and getattr(own, "shape", None) != self.operator.shape:
            raise InputError(
                f"the preconditioner must be an operator of shape {self.operator.shape}, "
                f"not {own!r:.60}"
            )
        return None if own is None else as_operator(own)

    def solve(self, rhs: ArrayLike | None = None, tol: float | None = None) -> CGResult:
        """Solve for W as :func:`mfinv.invert` would, by default with the system's own ``rhs``."""
        vector = self.rhs if rhs is None else finite_floats(rhs, "rhs")
        result = self._solve(vector, self._method.tol if tol is None else tol)
        if not result.converged:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        return result

    def _solve(
        self,
        rhs: Floats,
        tol: float,
        start: Floats | None = None,
        reduction: float = 0.0,
        callback: Callable[[Floats], object] | None = None,
    ) -> CGResult:
        """Solve, taking a stronger preconditioner if the solve drags on."""
        method, left = self._method, self._method.max_iterations
        solve: Callable[..., CGResult] = functools.partial(
            conjugate_gradient, callback=callback, comm=self._anatomy.layout.team.comm, warn=False
        )
        if method.solver is not None:
            solve = functools.partial(solve_with, method.solver)
        earlier = np.empty(0)
        while True:
            preconditioner = self.preconditioner
            can_escalate = (
                method.is_ours
                and left > thresholds.PATIENCE
                and method.preconditioning.can_escalate(self._anatomy)
            )
            result = solve(
                self.operator,
                plain(rhs),
                preconditioner,
                tol=tol,
                reduction=reduction,
                max_iterations=thresholds.PATIENCE if can_escalate else left,
                start=start,
            )
            if result.status != "iteration limit" or not can_escalate:
                self._warn_if_slow(result)
                return dataclasses.replace(result, residuals=np.append(earlier, result.residuals))
            earlier = np.append(earlier, result.residuals[:-1])
            start, left = result.x, left - thresholds.PATIENCE
            del self.preconditioner, preconditioner  # frees the old one first
            method.preconditioning.escalate()

    def _warn_if_slow(self, result: CGResult) -> None:
        is_ours = self._method.own is None and self._method.preconditioning.choice == "auto"
        if is_ours and result.iterations > thresholds.PATIENCE and self._anatomy.jacobian is None:
            warnings.warn(
                "the solve is slow, since only a diagonal preconditioner suits a Jacobian that "
                "mixes sightlines or has too many entries to list: pass your own as preconditioner",
                MfinvWarning,
                stacklevel=1,
            )

    def __repr__(self) -> str:
        n_pixels, n_unknowns = self.jacobian.shape
        return f"System({n_pixels:,} pixels, {n_unknowns:,} unknowns)"
