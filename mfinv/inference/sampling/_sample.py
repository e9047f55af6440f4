"""Run chains until they agree."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from mfinv._support import PathLike, Progress, Seed, count, generator, require_memory
from mfinv.errors import ConvergenceWarning, InputError
from mfinv.inference._checkpoint import Checkpoint
from mfinv.inference._gauss_newton import find_mode
from mfinv.inference._problem import Problem
from mfinv.inference._storage import read_tree, write_tree
from mfinv.inference.sampling._chains import Report, Round, Run, advance, first_chain, most_kept
from mfinv.inference.sampling._ensemble import Ensemble, Record, ensemble_of, space_of
from mfinv.inference.sampling._space import Space
from mfinv.inference.sampling._verdict import Verdict, judge
from mfinv.models import AnyModel
from mfinv.noise import AnyNoise
from mfinv.parallel import Team, in_parallel, serial_blas
from mfinv.priors import Prior
from mfinv.survey import Survey, Tracers, digest

_BYTES_PER_UNKNOWN = 160  # of one chain at work
_BYTES_PER_CHAIN = 1e6  # an allowance for its own copy of the operators, however small
_JUDGING_GROWTH = 1.25  # the factor by which chains grow between two verdicts


def sample_posterior(
    survey: Survey,
    model: AnyModel,
    prior: Prior,
    noise: AnyNoise = None,
    rng: Seed = 0,
    *,
    n_chains: int | None = None,
    n_effective: int | None = None,
    max_steps: int | None = None,
    step: float | None = None,
    robust: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = 60.0,
    comm: Any = None,
    tracers: Tracers | None = None,
) -> Ensemble:
    """Draw from the true posterior, however far from Gaussian it is.

    Parameters
    ----------
    survey, model, prior, noise, step, robust, tracers
        As for :func:`invert`.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same ensemble, on any number of threads or ranks.
    n_chains : int, optional
        At least 2. By default 4, or 2 for a model of a whole volume. Each can use one core.
    n_effective : int, optional
        Sampling stops once the chains agree, and are worth this many independent draws of each
        field. By default 400, or 70 for a model of a whole volume.
    max_steps : int, optional
        The most steps of each chain. By default 40,000, or 8,000 for a model of a whole volume.
    checkpoint : path-like, optional
        A file to save the chains in, at intervals, at the end, and on Ctrl-C or SIGTERM. If it
        exists they carry on from it, with the seed that they began with.
    checkpoint_interval : float
        The seconds between two saves.
    comm : mpi4py communicator, optional
        Share the chains among its ranks. All bring the whole survey, and get the whole ensemble.
        Ranks beyond the number of chains have no work.

    Returns
    -------
    Ensemble
        If it did not converge, it says so and a :class:`ConvergenceWarning` is issued. A linear
        model under Gaussian noise needs no chains: its mean, errors and samples are exact.

    Notes
    -----
    The chains follow Langevin dynamics with no Metropolis correction, so their finite step leaves a
    small bias, which longer chains do not remove. The step is tuned to keep it within about 5% of
    a variance.

    Examples
    --------
    A black pixel says only that its gas is dense, so its error is larger than a grey one's:

    >>> survey = mfinv.Survey.from_arrays([0, 0], [0.0, 5.0], [0.5, 0.0], 0.2)
    >>> prior = mfinv.SeparablePrior(1.0, mfinv.Exponential(1.0))
    >>> model = mfinv.LowResolution(0.5)
    >>> ensemble = mfinv.sample_posterior(survey, model, prior, n_chains=2, n_effective=50)
    >>> grey, black = ensemble.std(survey.points)
    >>> ensemble.converged, bool(black > grey)
    (True, True)
    """
    team = Team(comm)
    with team.together(), serial_blas():
        seed = team.gather(int(generator(rng).integers(1 << 62)))[0]
        problem = Problem(survey, model, prior, noise, tracers=tracers, step=step, robust=robust)
        if team.size > 1 and len(set(team.gather(digest(survey)))) > 1:
            raise InputError("ranks share out the chains, so each must bring the whole survey")
        if problem.is_linear:
            path = checkpoint if team.rank == 0 else None
            ensemble = ensemble_of(problem, find_mode(problem, None, path, checkpoint_interval))
        else:
            space = space_of(problem)
            saver = _ChainsCheckpoint(checkpoint, checkpoint_interval, team, space, n_chains)
            run = saver.load()
            n_chains = len(run.chains) if run else n_chains
            sampler = _Sampler(space, team, n_chains, n_effective, max_steps)
            ensemble = Ensemble(problem, sampler.sample(run or sampler.start(seed), saver), space)
    if not ensemble.converged:
        warnings.warn(ensemble.message, ConvergenceWarning, stacklevel=2)
    return ensemble


class _ChainsCheckpoint(Checkpoint[Run]):
    """The whole run, in one file. Without ``n_chains`` it may have any number."""

    format = "mfinv chains"

    def __init__(
        self, path: PathLike | None, interval: float, team: Team, space: Space, n_chains: int | None
    ) -> None:
        super().__init__(path, interval, team)
        self._space, self._n_chains = space, n_chains

    def write(self, file: Any, state: Run) -> None:
        write_tree(file, "run", state.signed(self._space))

    def read(self, file: Any) -> Run | None:
        run: Run = read_tree(file["run"])
        if self._n_chains not in (None, len(run.chains)) or not run.belongs_to(self._space):
            return None
        if len(run.signature) == len(run.signed(self._space).signature):
            return run
        # An earlier mfinv signed it with masses that have since changed, so the velocities must.
        velocities = self._space.velocities(len(run.chains), _rng(run.seed, 0, 0))
        pairs = zip(run.chains, velocities, strict=True)
        chains = tuple(dataclasses.replace(chain, velocity=new) for chain, new in pairs)
        return dataclasses.replace(run, chains=chains)


class _Sampler:
    """Every rank holds the whole run, and advances its own share of the chains."""

    def __init__(
        self,
        space: Space,
        team: Team,
        n_chains: int | None,
        n_effective: int | None,
        max_steps: int | None,
    ) -> None:
        self.space, self._team = space, team
        tuning = space.tuning
        n_chains = tuning.n_chains if n_chains is None else n_chains
        self._n_chains = count(n_chains, "n_chains", minimum=2)
        self._max_steps = count(tuning.max_steps if max_steps is None else max_steps, "max_steps")
        n_effective = tuning.n_effective if n_effective is None else n_effective
        self._n_effective = count(n_effective, "n_effective")
        n_kept = most_kept(space, self._n_chains)
        most = self._n_chains * n_kept // 2
        if self._n_effective > most:
            raise InputError(
                f"{self._n_chains} chains are sure to keep only {most:,} draws, fewer than "
                f"n_effective = {self._n_effective:,}: raise n_chains"
            )
        each = (_BYTES_PER_UNKNOWN + n_kept * np.dtype(tuning.precision).itemsize) * space.size
        what = f"sampling {space.size:,} unknowns in {self._n_chains} chains"
        advice = "take fewer chains, or a smaller part of the survey"
        require_memory((each + _BYTES_PER_CHAIN) * self._n_chains, what, advice)
        own = range(self._n_chains)[team.share_of(self._n_chains)]
        self._spaces = {chain: space.twin() for chain in own}

    def sample(self, run: Run, checkpoint: Checkpoint[Run]) -> Record:
        """Carry a run on until it has converged or is out of steps."""
        verdict: Verdict | None = judge(run, self._n_effective)
        with checkpoint.saving(), Progress("sampling", self._max_steps) as progress:
            progress.advance(run.n_steps)
            while run.n_steps < self._max_steps and not (verdict and verdict.converged):
                earlier = run
                run = self._round(earlier)
                checkpoint.offer(run)
                verdict = judge(run, self._n_effective) if _is_due(earlier, run) else None
                stage = f"{len(run.draws)} draws a chain" if run.stride else "warming up"
                progress.advance(run.n_steps - earlier.n_steps, stage)
        verdict = verdict or judge(run, self._n_effective)
        if checkpoint.resumed:
            message = f"{verdict.message}; it resumed from a checkpoint"
            verdict = dataclasses.replace(verdict, message=message)
        return Record(run, verdict, checkpoint.resumed)

    def start(self, seed: int) -> Run:
        """A run of new chains."""
        with np.errstate(all="ignore"):
            if not np.isfinite(self.space.force(0 * self.space.start(generator(0)))[0]):
                raise InputError("the model's prediction is not finite at the prior's mean")
            # One after another, since parts of the prior are made when they are first used.
            own = [first_chain(s, _rng(seed, chain, 0)) for chain, s in self._spaces.items()]
        return Run.starting(self.space, seed, self._from_all_ranks(own))

    def _round(self, run: Run) -> Run:
        plan, chains = run.next_round(self.space, self._max_steps), list(self._spaces)

        def advance_some(start: int, stop: int) -> list[Report]:
            return [self._advance(run, plan, chain) for chain in chains[start:stop]]

        # A small problem spends its time in Python, where threads only get in each other's way.
        parts = in_parallel(advance_some, len(chains), cost=2 * self.space.size)
        reports = self._from_all_ranks([report for part in parts for report in part])
        return run.after(self.space, plan, reports, self._max_steps)

    def _advance(self, run: Run, plan: Round, chain: int) -> Report:
        rng = _rng(run.seed, chain, run.n_rounds)
        with np.errstate(all="ignore"):  # a round that runs away is thrown out
            return advance(self._spaces[chain], run.chains[chain], plan, rng)

    def _from_all_ranks(self, own: list[Report]) -> list[Report]:
        return [report for reports in self._team.gather(own) for report in reports]


def _rng(seed: int, chain: int, round_number: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([seed, chain, round_number]))


def _is_due(earlier: Run, run: Run) -> bool:
    """Whether to judge, which is done each time that the chains have grown by a fixed factor."""
    before, now = (np.log1p(r.n_sampled) // np.log(_JUDGING_GROWTH) for r in (earlier, run))
    return bool(now > before)
