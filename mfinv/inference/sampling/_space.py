"""What a chain needs to know: the unknowns that it moves through, and their likelihood."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from mfinv._support import Floats
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.noise import Likelihood
from mfinv.solvers import InverseWithTerms, Jacobi

N_PROBES = 64  # the places at which each field is watched

# From a draw to a field at the flattened targets. What the draw leaves open comes from the
# generator, or without one takes its mean.
Reader: TypeAlias = Callable[[Floats, np.random.Generator | None], Floats]


@dataclass(frozen=True)
class ChainSettings:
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

    tuning: ChainSettings
    size: int
    n_parameters: int  # the last unknowns, which stand still until the fields have settled

    def twin(self) -> "Space":
        """The same space, for another thread to use."""

    def start(self, rng: np.random.Generator) -> Floats:
        """A random place for a chain to start from."""

    def prior_draw(self, rng: np.random.Generator, like: Floats | None) -> Floats:
        """A draw of the prior of the fields, with the parameters of another draw."""

    def velocities(self, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Draws of covariance M⁻¹."""

    def force(self, position: Floats) -> tuple[float, Floats]:
        """Minus the log likelihood, and minus its derivative by a move from there."""

    def acceleration(self, position: Floats, force: Floats) -> Floats:
        """M⁻¹ times the sum of this force and the prior's."""

    def moved(self, position: Floats, move: Floats) -> Floats:
        """Where a move leads. It keeps volumes, and the opposite move undoes it."""

    def signature(self, position: Floats) -> tuple[float, ...]:
        """The misfit, and any other number that tells this posterior from others."""

    def parameters(self, position: Floats) -> dict[str, float]:
        """The values of the parameters that are inferred along with the fields."""

    def probes(self, position: Floats) -> dict[str, Floats]:
        """Each field at a few fixed places, by which to judge convergence."""

    def reader(self, targets: Targets, field: str, draws: Sequence[Floats]) -> tuple[Reader, bool]:
        """The way to read a field from such draws, and whether each reading takes a solve."""


class Energy(NamedTuple):
    """Minus the log likelihood, less a constant, and minus its derivatives."""

    value: float
    pull: Floats  # by the prediction
    pull_on_scale: float  # by the logarithm of the noise's scale


class DataTerm:
    """The data's part of the potential energy, with all of the noise multiplied by a scale."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._data = problem, problem.survey.values
        self._is_relative = problem.likelihood.follows_flux
        self._fixed = likelihood = problem.likelihood.at(self._data)
        self._inverse: InverseWithTerms | None = None
        is_plain = likelihood.tails is None and likelihood.correlated is None
        if is_plain and likelihood.terms is not None and not self._is_relative:
            self._inverse = InverseWithTerms(Jacobi(likelihood.variance), likelihood.terms)

    def __call__(self, prediction: Floats, scale: float = 1.0) -> Energy:
        residual = (self._data - prediction) / scale
        if not np.isfinite(residual).all():
            return Energy(math.inf, np.zeros_like(residual), 0.0)
        likelihood = self._problem.likelihood.at(prediction) if self._is_relative else self._fixed
        if self._inverse is not None:
            pull = self._inverse.forward(residual)
            twice = float(pull @ residual)
        else:
            twice, own = likelihood.misfit(residual)
            own = residual if own is None else own
            pull = own / likelihood.reweighted(own)
        value = twice / 2 + len(residual) * math.log(scale)
        pull_on_scale = float(pull @ residual) - len(residual)
        if self._is_relative:
            width, slope = self._relative_terms(likelihood, pull)
            return Energy(value + width, pull / scale + slope, pull_on_scale)
        return Energy(value, pull / scale, pull_on_scale)

    def _relative_terms(self, likelihood: Likelihood, pull: Floats) -> tuple[float, Floats]:
        """Half of ln det C_d, and the pull that comes from C_d's following the flux.

        The determinant counts other noise by its scale in each pixel alone, which is exact if that
        noise is Gaussian and independent.
        """
        terms, bare = likelihood.terms, self._problem.likelihood.relative_terms
        assert terms is not None and bare is not None
        weighted = terms.shapes / likelihood.covariance(likelihood.variance).rough_diagonal
        core = np.stack([terms.backward(row) for row in weighted], axis=1) + np.eye(len(weighted))
        inverse = np.linalg.inv(core)
        slope = pull * bare.forward(terms.backward(pull))
        for term, row in enumerate(weighted):
            slope -= row * bare.forward(np.ascontiguousarray(inverse[:, term]))
        return float(np.linalg.slogdet(core)[1].sum()) / 2, slope
