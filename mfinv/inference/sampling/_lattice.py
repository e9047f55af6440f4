"""Fields on the sightlines as the unknowns of a chain."""

import copy
import functools
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from pylops import Diagonal
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, offsets_of
from mfinv.errors import ConvergenceWarning
from mfinv.inference._problem import Problem
from mfinv.inference._targets import CrossCovariance, Targets
from mfinv.inference.sampling._space import N_PROBES, ChainSettings, DataTerm, Reader
from mfinv.lines import Lines
from mfinv.models import as_model
from mfinv.operators import PointwiseJacobian, is_regular
from mfinv.priors import DENSITY, require_fields
from mfinv.solvers import conjugate_gradient

_VALUES_AT_ONCE = 1 << 21  # in one batch of draws of the prior
# Of the solves that complete a draw away from the sightlines:
_SLACK = 0.1  # in posterior standard deviations
_MOST_ITERATIONS = 20_000


class LatticeSpace:
    """The unknown is ``M − M_0`` and the mass is C_0⁻¹, which is never needed itself.

    Velocities are then draws of the prior, and a force accelerates through one product with C_0.
    """

    tuning = ChainSettings(
        friction=1.0,
        warm_up=45.0,
        is_tempered=True,
        precision=np.float32,
        n_chains=4,
        max_steps=40_000,
        n_effective=400,
    )
    n_parameters = 0

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.size = math.prod(problem.shape)

    @functools.cached_property
    def _misfit(self) -> DataTerm:
        return DataTerm(self._problem)

    def twin(self) -> "LatticeSpace":
        return LatticeSpace(copy.copy(self._problem))  # which makes its operators anew

    def start(self, rng: np.random.Generator) -> Floats:
        return next(self.velocities(1, rng))

    def prior_draw(self, rng: np.random.Generator, like: Floats | None) -> Floats:
        return self.start(rng)

    def velocities(self, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
        requests = [(self._problem.lattice, field) for field in self._problem.fields]
        batch = max(1, _VALUES_AT_ONCE // self.size)
        for done in range(0, n_draws, batch):
            draws = self._problem.prior.draw_jointly(requests, min(batch, n_draws - done), rng)
            yield from np.stack(draws, axis=1).reshape(-1, self.size)

    def force(self, position: Floats) -> tuple[float, Floats]:
        model = self._problem.forward(position.reshape(self._problem.shape))
        misfit = self._misfit(model.prediction)
        return misfit.value, model.jacobian.rmatvec(misfit.pull)

    def acceleration(self, position: Floats, force: Floats) -> Floats:
        return self._problem.deviation(force).ravel() - position

    def moved(self, position: Floats, move: Floats) -> Floats:
        return position + move

    def signature(self, position: Floats) -> tuple[float, ...]:
        misfit, force = self.force(position)
        return misfit, float(np.linalg.norm(self.acceleration(position, force)))

    def parameters(self, position: Floats) -> dict[str, float]:
        return {}

    def probes(self, position: Floats) -> dict[str, Floats]:
        return {field: read(position, None) for field, read in self._probes.items()}

    @functools.cached_property
    def _probes(self) -> dict[str, Reader]:
        survey = self._problem.survey
        pixels = np.linspace(0, survey.n_pixels - 1, min(N_PROBES, survey.n_pixels))
        line, z = (array[pixels.astype(int)] for array in (survey.sightline, survey.z))
        return {field: self._interpolator(line, z, field) for field in self._problem.fields}

    def reader(self, targets: Targets, field: str, draws: Sequence[Floats]) -> tuple[Reader, bool]:
        problem = self._problem
        derive = as_model(problem.model).derived_fields.get(field)
        if derive is not None:
            first, is_slow = self.reader(targets, DENSITY, draws)
            return lambda draw, rng: derive(first(draw, rng)), is_slow
        require_fields(problem.prior, [field])
        mean = targets.evaluate(lambda lines: problem.prior.mean_on(lines, field))
        nearby = self._on_sightlines(targets, field)
        read = nearby or self._conditional(targets, field, draws)
        return lambda draw, rng: mean + read(draw, rng), nearby is None

    def _on_sightlines(self, targets: Targets, field: str) -> Reader | None:
        """Interpolation, if every target lies on one sightline and among its nodes."""
        lattice, wanted = self._problem.lattice, targets.lines
        is_inside = lattice.z[0] <= wanted.z.min() and wanted.z.max() <= lattice.z[-1]
        is_readable = (is_inside and is_regular(lattice.z)) or np.isin(wanted.z, lattice.z).all()
        distance, nearest = cKDTree(lattice.xy).query(wanted.xy, k=2)
        is_alone = not distance[:, 0].any() and distance[:, 1].all()
        if field not in self._problem.fields or not (is_readable and is_alone):
            return None
        line, node = targets.locate(np.arange(targets.size))
        return self._interpolator(nearest[line, 0], wanted.z[node], field, targets)

    def _interpolator(
        self, line: Ints, z: Floats, field: str, targets: Targets | None = None
    ) -> Reader:
        """Only the stationary part is interpolated, as in the fit, if the targets are given."""
        problem, order = self._problem, np.lexsort((z, line))
        offsets = offsets_of(np.bincount(line, minlength=len(problem.lattice.xy)))
        sampling = PointwiseJacobian.interpolation(offsets, z[order], problem.lattice.z)
        index, unsorted = problem.fields.index(field), np.argsort(order)
        here: Floats = np.ones(())
        there: Floats = np.ones(())
        if targets is not None and index == 0:
            sigma_on = functools.partial(problem.stationary.sigma_on, field=field)
            here, there = sigma_on(problem.lattice), targets.evaluate(sigma_on)

        def read(draw: Floats, rng: np.random.Generator | None) -> Floats:
            values = draw.reshape(problem.shape)[index] / np.where(here > 0, here, np.inf)
            return np.asarray(there * sampling.matvec(values.ravel())[unsorted])

        return read

    def _conditional(self, targets: Targets, field: str, draws: Sequence[Floats]) -> Reader:
        """A draw of the prior at the targets, made to agree with one on the lattice.

        The data see only the lattice, so by Matheron's rule that is a draw of the posterior. It
        need agree only to a small part of the posterior's width, which keeps the solve short.
        """
        problem = self._problem
        cross, patches = CrossCovariance(problem, targets, field), list(targets.patches())
        requests: list[tuple[Lines, str]] = [(problem.lattice, name) for name in problem.fields]
        requests += [(patch.lines, field) for patch in patches]
        variance = np.var(draws[:: max(1, len(draws) // 64)], axis=0, dtype=float)
        variance = np.maximum(variance, 1e-12 * (variance.max() or 1))
        operator = problem.covariance + Diagonal(_SLACK**2 * variance)
        jacobi, most = Diagonal(1 / variance), _MOST_ITERATIONS

        def read(draw: Floats, rng: np.random.Generator | None) -> Floats:
            values, gap = np.zeros(targets.size), draw.astype(float)
            if rng is not None:
                drawn = problem.prior.draw_jointly(requests, 1, rng)
                gap -= np.ravel(drawn[: len(problem.fields)])
                for patch, part in zip(patches, drawn[len(problem.fields) :], strict=True):
                    values[patch.into] = part.ravel()[patch.picked]
            tol = _SLACK / 4 / max(math.sqrt(np.mean(gap**2 / variance)), 1)
            solve = conjugate_gradient(operator, gap, jacobi, tol=tol, max_iterations=most)
            if not solve.converged:
                message = f"draws off the sightlines may be wrong: a solve failed ({solve.status})"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            return np.asarray(values + cross.matvec(solve.x))

        return read
