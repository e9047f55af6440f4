"""The result of sampling."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mfinv._support import (
    Floats,
    PathLike,
    Progress,
    Seed,
    count,
    counted,
    generator,
    mean_and_std,
    storable,
)
from mfinv.errors import InputError, MfinvWarning
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._posterior import Posterior
from mfinv.inference._problem import Problem, Result
from mfinv.inference._storage import ENSEMBLE_FORMAT, save
from mfinv.inference._targets import Targets, Where
from mfinv.inference.sampling._chains import Run
from mfinv.inference.sampling._lattice import LatticeSpace
from mfinv.inference.sampling._space import Reader, Space
from mfinv.inference.sampling._verdict import Diagnosis, Verdict
from mfinv.inference.sampling._volume import VolumeSpace
from mfinv.models import as_model
from mfinv.parallel import get_threads, in_parallel, serial_blas
from mfinv.priors import DENSITY

Summary: TypeAlias = Callable[[Floats], Floats] | None

_NO_CHAINS = Run(seed=0, chains=(), first_weight=1.0, stiffness=0.0)
_MOST_SOLVED = 200  # draws, of a field whose every reading takes a solve


@storable
@dataclass(frozen=True, eq=False)
class Record:
    """What a file holds of an ensemble, beside its problem."""

    run: Run
    verdict: Verdict
    resumed: bool = False


class Ensemble(Result):
    """Draws of the posterior, as returned by :func:`sample_posterior`.

    It keeps a bounded number of draws of the unknowns, and makes any field from them when asked.

    Parameters
    ----------
    problem, record, space
        The problem, what its chains found, and how they saw its unknowns. They come from
        :func:`sample_posterior` or :func:`load`.
    """

    def __init__(self, problem: Problem, record: Record, space: Space) -> None:
        super().__init__(problem)
        self._record, self._space = record, space
        self._verdict = record.verdict
        # A run that ended within its warm-up has only the places where its chains stopped.
        kept = record.run.draws or ([chain.position for chain in record.run.chains],)
        self._n_chains = len(kept[0])
        self._draws: Sequence[Floats] = [draw for moment in kept for draw in moment]

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of those that were sampled. The first is the default."""
        volume = self._problem.volume
        return self._problem.fields if volume is None else volume.fields

    @property
    def converged(self) -> bool:
        """Whether the chains agree, and are worth enough independent draws."""
        return self._verdict.converged

    @property
    def message(self) -> str:
        """How sampling ended and, if badly, what to try."""
        return self._verdict.message

    @property
    def resumed(self) -> bool:
        """Whether sampling carried on from a checkpoint."""
        return self._record.resumed

    @property
    def diagnostics(self) -> dict[str, Diagnosis]:
        """The effective number of draws and R-hat of each field and parameter, by name."""
        return {diagnosis.name: diagnosis for diagnosis in self._verdict.diagnoses}

    @property
    def n_draws(self) -> int:
        """How many draws are kept. Neighbours in a chain are not independent."""
        return len(self._draws)

    @property
    def parameters(self) -> dict[str, Floats]:
        """The draws of each parameter that was inferred along with the fields, by name."""
        rows = [self._space.parameters(draw) for draw in self._draws]
        return {name: np.array([row[name] for row in rows]) for row in rows[:1] for name in row}

    @property
    def traces(self) -> dict[str, Floats]:
        """The course of the misfit, of each parameter, and of each field at one place, by name.

        Each has the shape ``(n_chains, draws of a chain)``. It is empty if no draws were kept.
        """
        run = self._record.run
        names, probes = np.array(run.probe_names), np.transpose(run.probes)
        columns = {name: np.flatnonzero(names == name) for name in run.probe_names}
        return {name: probes[own[len(own) // 2]] for name, own in columns.items()}

    @serial_blas()
    def mean(self, where: Where, field: str | None = None) -> Floats:
        """The posterior mean of a field on a grid, on lines or at points.

        Parameters
        ----------
        where : Grid, Lines, or array_like of shape (n, 3)
            The places at which it is wanted.
        field : str, optional
            As for :meth:`Posterior.mean`, or one of the model's own. By default the first.

        Returns
        -------
        ndarray, shape (nx, ny, nz), (L, N) or (n,)
        """
        targets, read, is_slow = self._reader(where, field, n_maps=8)
        is_derived = field in as_model(self.model).derived_fields
        if is_slow and not is_derived:  # the field is linear in the draws, so one solve will do
            total = sum(draw.astype(float) for draw in self._draws)
            return read(np.divide(total, self.n_draws), None).reshape(targets.shape)
        return self._moments(targets, read, is_slow)[0]

    @serial_blas()
    def std(self, where: Where, field: str | None = None, *, summary: Summary = None) -> Floats:
        """The standard deviation of a field, or of a ``summary`` of it.

        Parameters
        ----------
        where, field
            As for :meth:`mean`.
        summary : callable, optional
            Any function of one sample, such as a smoothed map or a region's mean.
        """
        return self._moments(*self._reader(where, field, n_maps=8), summary)[1]

    def on_pixels(self, field: str | None = None) -> Floats:
        """The mean of a field at each of the survey's pixels, in the survey's order.

        Parameters
        ----------
        field : str, optional
            As for :meth:`mean`.
        """
        return self.mean(self.survey.points, field)

    @serial_blas()
    def sample(
        self, where: Where, n_samples: int | None = None, rng: Seed = None, field: str | None = None
    ) -> Floats:
        """Realisations of a field, taken from all along the chains.

        Parameters
        ----------
        where, field
            As for :meth:`mean`.
        n_samples : int, optional
            Without it there is one, and the result has no axis for them. Beyond :attr:`n_draws`
            they repeat, with a warning.
        rng : int or numpy.random.Generator, optional
            The same seed picks the same draws for every field.

        Returns
        -------
        ndarray, shape (n_samples, nx, ny, nz), (n_samples, L, N) or (n_samples, n)
        """
        n, rng = 1 if n_samples is None else count(n_samples, "n_samples"), generator(rng)
        targets, read, is_slow = self._reader(where, field, n_maps=n + 2)
        if n > self.n_draws:
            message = f"only {self.n_draws:,} draws are kept, so some of {n:,} samples repeat"
            warnings.warn(message, MfinvWarning, stacklevel=3)
        samples = np.empty((n, targets.size))
        for i, values in enumerate(self._read_some(read, is_slow, n, rng)):
            samples[i] = values
        return samples.reshape(targets.shape if n_samples is None else (n, *targets.shape))

    def save(self, path: PathLike) -> None:
        """Write everything to one HDF5 file, which :func:`load` reads without sampling again.

        Parameters
        ----------
        path : path-like
            A file that is there already is replaced.
        """
        record = dataclasses.replace(self._record, run=self._record.run.signed(self._space))
        save(self._problem, record, path, ENSEMBLE_FORMAT)

    def _reader(self, where: Where, field: str | None, n_maps: int) -> tuple[Targets, Reader, bool]:
        targets = Targets(where, self.survey.frame, n_maps)
        if not targets.size:
            return targets, lambda draw, rng: np.empty(0), False
        field = self.fields[0] if field is None else field
        return targets, *self._space.reader(targets, field, self._draws)

    def _moments(
        self, targets: Targets, read: Reader, is_slow: bool, summary: Summary = None
    ) -> tuple[Floats, Floats]:
        n = min(self.n_draws, _MOST_SOLVED) if is_slow else self.n_draws
        summarise = summary or np.asarray
        readings = self._read_some(read, is_slow, n, generator(0))
        return mean_and_std(summarise(flat.reshape(targets.shape)) for flat in readings)

    def _read_some(
        self, read: Reader, is_slow: bool, n: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Readings of ``n`` draws in a random order, spread evenly along every chain."""
        places = rng.permutation(((np.arange(n) + rng.random()) * self.n_draws / n).astype(int))
        chain, moment = np.divmod(places, self.n_draws // self._n_chains)
        draws = [self._draws[index] for index in moment * self._n_chains + chain]
        batch = 1 if is_slow else get_threads()  # a solve has threads of its own

        def read_part(start: int, i: int, j: int) -> list[Floats]:
            return [read(draw, rng) for draw in draws[start + i : start + j]]

        with Progress("reading draws", n, "draw") as progress:
            for start in range(0, n, batch):
                task = functools.partial(read_part, start)
                for part in in_parallel(task, min(batch, n - start), self._space.size):
                    yield from part
                    progress.advance(len(part))

    def __repr__(self) -> str:
        pixels = counted(self.survey.n_pixels, "pixel")
        sightlines = counted(self.survey.n_sightlines, "sightline")
        return f"Ensemble({type(self.model).__name__} for {pixels} on {sightlines}; {self.message})"


class _GaussianEnsemble(Ensemble):
    """That of a linear model under Gaussian noise. It keeps no draws, since new ones are exact."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        record = Record(_NO_CHAINS, Verdict(fit.converged, fit.message), fit.resumed)
        super().__init__(problem, record, space_of(problem))
        self._fit = fit
        self._exact = Posterior(problem, fit)

    def mean(self, where: Where, field: str | None = None) -> Floats:
        return self._exact.mean(where, field or DENSITY)

    def std(self, where: Where, field: str | None = None, *, summary: Summary = None) -> Floats:
        if summary is None:
            return self._exact.std(where, field or DENSITY)
        return self._exact.errors_of(summary, where, field or DENSITY).std

    def sample(
        self, where: Where, n_samples: int | None = None, rng: Seed = None, field: str | None = None
    ) -> Floats:
        return self._exact.sample(where, n_samples, rng, field or DENSITY)

    def save(self, path: PathLike) -> None:
        save(self._problem, self._fit, path, ENSEMBLE_FORMAT)


def prior_ensemble(ensemble: Ensemble, n_draws: int = 64, rng: Seed = 0) -> Ensemble:
    """Independent draws of an ensemble's prior, with any parameters as it inferred them."""
    space, rng = ensemble._space, generator(rng)
    draws: list[Floats] = []
    for _ in range(count(n_draws, "n_draws", minimum=2)):
        like = ensemble._draws[int(rng.integers(ensemble.n_draws))] if ensemble.n_draws else None
        draws.append(space.prior_draw(rng, like).astype(space.tuning.precision)[None])
    run = dataclasses.replace(_NO_CHAINS, draws=tuple(draws))
    return Ensemble(ensemble._problem, Record(run, Verdict(True, "draws of the prior")), space)


def space_of(problem: Problem) -> Space:
    """The unknowns of a problem, as chains see them."""
    return LatticeSpace(problem) if problem.volume is None else VolumeSpace(problem, problem.volume)


def ensemble_of(problem: Problem, found: Record | Fit) -> Ensemble:
    """The ensemble of a linear fit, or of chains that were read from a file."""
    if isinstance(found, Fit):
        return _GaussianEnsemble(problem, found)
    space = space_of(problem)
    if not found.run.belongs_to(space):
        raise InputError("the model, prior or noise is not the one that it was sampled with")
    return Ensemble(problem, found, space)
