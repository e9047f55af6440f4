"""What a chain needs to know of the unknowns that it moves through."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from mfinv._support import Floats
from mfinv.inference._targets import Targets

# From a draw to a field at the flattened targets. What the draw leaves open comes from the
# generator, or without one takes its mean.
Reader: TypeAlias = Callable[[Floats, np.random.Generator | None], Floats]


@dataclass(frozen=True)
class Habits:
    """How chains are best run in one kind of space.

    Attributes
    ----------
    friction : float
        Near the frequency of the slowest motions. Gas that no data hold has frequency 1.
    warm_up : float
        Its length, in units of one over the friction.
    is_tempered : bool
        Whether the data's weight starts low and rises, which steers chains past false minima.
    precision : type
        That in which draws are kept.
    n_chains, max_steps, n_effective : int
        The defaults of :func:`sample_posterior`.
    """

    friction: float
    warm_up: float
    is_tempered: bool
    precision: type
    n_chains: int
    max_steps: int
    n_effective: int


class Space(Protocol):
    """Unknowns in one flat array, whose prior is Gaussian about zero, with a mass matrix M."""

    habits: Habits
    size: int
    n_parameters: int  # the last unknowns, which stand still until the fields have settled

    def twin(self) -> "Space":
        """The same space, for another thread to use."""

    def start(self, rng: np.random.Generator) -> Floats:
        """A random place for a chain to start from."""

    def velocities(self, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Draws of covariance M⁻¹."""

    def force(self, position: Floats) -> tuple[float, Floats]:
        """Minus the log likelihood, and minus its gradient."""

    def acceleration(self, position: Floats, force: Floats) -> Floats:
        """M⁻¹ times the sum of this force and the prior's."""

    def parameters(self, position: Floats) -> dict[str, float]:
        """The values of the parameters that are inferred along with the fields."""

    def probes(self, position: Floats) -> dict[str, Floats]:
        """Each field at a few fixed places, by which to judge convergence."""

    def reader(self, targets: Targets, field: str, draws: Sequence[Floats]) -> tuple[Reader, bool]:
        """The way to read a field from such draws, and whether each reading takes a solve."""
