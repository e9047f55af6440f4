"""The choices that steer an inversion."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfinv._support import LENGTH, count, one_of, positive, storable
from mfinv.errors import InputError
from mfinv.solvers import PRECONDITIONERS

DEFAULT_TOL = 1e-6


@storable
@dataclass(frozen=True)
class Settings:
    """The options of :func:`invert`, checked. They are described there."""

    tol: float = DEFAULT_TOL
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
            if (tol := getattr(self, name)) is not None or name == "tol":
                object.__setattr__(self, name, tol := positive(tol, name))
                if tol >= 1:
                    raise InputError(f"{name} is relative, so it must be below 1, not {tol:g}")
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
