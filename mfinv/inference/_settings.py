"""The choices that steer an inversion."""

from dataclasses import dataclass

from mfinv._support import LENGTH, count, one_of, positive
from mfinv.errors import InputError

PRECONDITIONERS = ("auto", "none", "jacobi", "sparse_inverse", "line_factor")


@dataclass(frozen=True)
class Settings:
    """The options of :func:`invert`, checked. They are described there."""

    tol: float = 1e-6
    step: float | None = None
    preconditioner: str = "auto"
    max_iterations: int = 2000
    max_steps: int = 200
    robust: bool = False
    annealing: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", positive(self.tol, "tol"))
        if self.tol >= 1:
            raise InputError(f"tol is relative, so it must be below 1, not {self.tol:g}")
        if self.step is not None:
            object.__setattr__(self, "step", positive(self.step, "step", LENGTH))
        one_of(self.preconditioner, "preconditioner", PRECONDITIONERS)
        for name in ("max_iterations", "max_steps"):
            object.__setattr__(self, name, count(getattr(self, name), name))
        if self.robust not in (True, False):
            raise InputError(f"robust must be True or False, not {self.robust!r}")
        object.__setattr__(self, "robust", bool(self.robust))
        if self.annealing is not None:
            factors = tuple(positive(factor, "each annealing factor") for factor in self.annealing)
            object.__setattr__(self, "annealing", tuple(f for f in factors if f != 1))
