"""What inference asks of a model whose unknowns fill a volume, rather than the sightlines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from mfinv._support import Floats, Ints
from mfinv.grid import Grid
from mfinv.models._protocol import Linearisation


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a volume's unknowns lead to.

    Attributes
    ----------
    prediction : ndarray, shape (n_pixels,)
    misfit : float
        Minus the log likelihood of any data that the model holds beside the survey.
    force : callable
        From the derivative of the survey's log likelihood by the prediction, to that of the whole
        log likelihood by the unknowns.
    """

    prediction: Floats
    misfit: float
    force: Callable[[Floats], Floats]


class Volume(Protocol):
    """A model and a prior, laid out around one survey. Any number of threads may share it.

    Its unknowns are ``size`` independent unit Gaussians, of which the last few are parameters.
    """

    size: int
    n_parameters: int
    fields: tuple[str, ...]  # those that it can give, the default first
    sites: Grid  # where the prior's own field lies
    least_sigma: float  # of a pixel, below which the model itself is not accurate

    def linearise(self, field: Floats) -> Linearisation:
        """g and G for the prior's own field, with the parameters at their central values."""

    def predict(self, unknowns: Floats) -> Outcome:
        """The prediction, and the way back."""

    def groups(self) -> Ints:
        """A label for each unknown but the parameters. The data hold those of one label alike."""

    def masses(self, curvature: Floats) -> Floats:
        """Those that suit a chain, given the misfit's mean curvature in each unknown's group."""

    def moved(self, unknowns: Floats, move: Floats) -> Floats:
        """Their sum with a move, and any rotation by which the model makes that move easier."""

    def force_on_moves(self, unknowns: Floats, force: Floats) -> Floats:
        """From a derivative by the unknowns, which it overwrites, to that by such a move."""

    def parameters(self, unknowns: Floats) -> dict[str, float]:
        """Their values, by name."""

    def cubes(self, unknowns: Floats, fields: Sequence[str]) -> list[Floats]:
        """Fields on the periodic mesh."""

    def locate(self, points: Floats, field: str) -> Floats:
        """Where ``(n, 3)`` points lie in a field's cube, in nodes. Raises if any is outside."""
