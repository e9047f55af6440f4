"""Chains of underdamped Langevin dynamics, and how their step is tuned from round to round."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mfinv._support import Floats, storable
from mfinv.inference.sampling._space import Space

# The step
COURANT = 1.4  # times the highest frequency; the integrator is stable up to 2
LONGEST_STEP = 0.7
HEATING = 0.05  # the share by which the integrator's errors may at most raise a variance
RUNAWAY = 100.0  # a round that heats this many times more is run again with a shorter step
POWER_ITERATIONS = 2  # a round, in search of the highest frequency

# The schedule. Times are in units of one over the friction.
WARM_UP_SHARE = 1 / 3  # of max_steps, at most
TEMPERED_SHARE = 0.5  # of the warm-up, in which the data's weight rises to 1
COOLED_SHARE = 0.3  # of the warm-up, in which the friction falls to its own value
HELD_SHARE = 0.15  # of the warm-up, in which the parameters stand still
SHORTEST_ROUND, LONGEST_ROUND = 10, 100  # steps
REFRESH_TIME = 0.25  # between random kicks
DRAW_TIME = 0.5  # between the draws that are kept

# Memory
KEPT_BYTES = 400e6
FEWEST_KEPT, MOST_KEPT = 96, 1024  # draws of each chain, at the moment when half are dropped
FEWEST_JUDGED = 20  # draws of each chain, below which no verdict is given


@storable
@dataclass(frozen=True, eq=False)
class Chain:
    """Where a chain is, how it moves, and the force that bends it most sharply."""

    position: Floats
    velocity: Floats
    stiffest: Floats


@dataclass(frozen=True)
class Round:
    """What every chain does in one round."""

    step: float
    steps: range
    weight: float  # of the data
    friction: float
    holds_parameters: bool
    stride: int  # between the steps that are kept; 0 during the warm-up


@dataclass(frozen=True, eq=False)
class Report:
    """What came of one chain's round.

    Attributes
    ----------
    heating : float
        A bound on the share by which the integrator's errors raise the stiff motions' variance.
    stiffness : float
        The highest squared frequency that the data cause. It is measured only in the warm-up.
    """

    chain: Chain
    heating: float
    stiffness: float = 0.0
    draws: tuple[Floats, ...] = ()
    probes: tuple[dict[str, Floats], ...] = ()


def first_chain(space: Space, rng: np.random.Generator) -> Report:
    """A new chain, with the stiffness where it starts."""
    position, velocity = space.start(rng), next(space.velocities(1, rng))
    force = space.force(position)[1]
    guess = force - space.force(space.moved(position, 1e-3 * velocity))[1]
    stiffness, stiffest = _stiffest(space, position, force, guess, 1e-2, n_iterations=6)
    return Report(Chain(position, velocity, stiffest), 0.0, stiffness)


def advance(space: Space, chain: Chain, plan: Round, rng: np.random.Generator) -> Report:
    """Take one round of steps, and leave the given chain as it was.

    Notes
    -----
    A step is a kick and a drift, in the middle of which friction may replace a part of the
    velocity. In this order, BAOAB (Leimkuhler & Matthews 2013), a Gaussian is sampled exactly at
    any stable step. The only error is then that of the trapezium rule for the force's work.
    """
    step, weight, friction = plan.step, plan.weight, plan.friction
    interval = max(1, round(REFRESH_TIME / (friction * step)))
    kept = math.exp(-friction * step * interval)
    fresh = space.velocities(sum(n % interval == 0 for n in plan.steps), rng)
    held = slice(space.size - (space.n_parameters if plan.holds_parameters else 0), None)
    position, velocity = chain.position, chain.velocity.copy()
    misfit, force = space.force(position)
    draws: list[Floats] = []
    squared_errors, probes = 0.0, []
    for n in plan.steps:
        kick = space.acceleration(position, force if weight == 1 else weight * force)
        kick *= step
        velocity += kick
        if n % interval:
            move = step * velocity
        else:
            renewed = kept * velocity + math.sqrt(1 - kept**2) * next(fresh)
            move = step / 2 * (velocity + renewed)
            velocity = renewed
        move[held] = velocity[held] = 0
        position = space.moved(position, move)
        earlier_misfit, earlier_force = misfit, force
        misfit, force = space.force(position)
        error = misfit - earlier_misfit + float(move @ force + move @ earlier_force) / 2
        if not abs(error) < 1e100:
            return Report(chain, math.inf)
        squared_errors += (weight * error) ** 2
        if plan.stride and (n + 1) % plan.stride == 0:
            draws.append(position.astype(space.tuning.precision))
            probes.append(space.probes(position) | {"the misfit": np.array([misfit])})

    # The errors in energy heat the stiff motions, and the friction cools them.
    n_stiff = _count_stiff(space, move, earlier_force - force, step)
    heating = squared_errors / len(plan.steps) / (2 * friction * step * n_stiff)
    stiffness, stiffest = 0.0, chain.stiffest
    if not plan.stride:
        stiffness, stiffest = _stiffest(space, position, force, stiffest, step)
    chain = Chain(position, velocity, stiffest)
    return Report(chain, heating, stiffness, tuple(draws), tuple(probes))


def _count_stiff(space: Space, move: Floats, change: Floats, step: float) -> float:
    """About how many motions are stiff, ``(Σ ω²)² / Σ ω⁴``, from one step's change of the force."""
    squares = float(change @ space.acceleration(np.zeros_like(move), change)) * step**2
    return max(float(change @ move) ** 2 / squares, 1) if squares > 0 else 1


def _stiffest(
    space: Space,
    position: Floats,
    force: Floats,
    guess: Floats,
    step: float,
    n_iterations: int = POWER_ITERATIONS,
) -> tuple[float, Floats]:
    """Power iteration on the change of the force over one step: its eigenvalue and vector."""
    origin, change = np.zeros_like(position), guess
    for iteration in range(n_iterations + 1):
        direction = space.acceleration(origin, change)
        square = float(change @ direction)
        if not 0 < square < math.inf:
            return 0.0, force  # the data have lost their grip on that direction
        if iteration < n_iterations:
            nearby = space.moved(position, step / math.sqrt(square) * direction)
            change = force - space.force(nearby)[1]
    return math.sqrt(square) / step, change


@storable
@dataclass(frozen=True, eq=False)
class Run:
    """Everything that sampling has found, and all that it needs to carry on.

    Attributes
    ----------
    n_rounds, n_steps, n_sampled : int
        Steps are those of each chain, in all and since the warm-up.
    warmth : float
        The share of the warm-up that is done.
    first_weight, stiffness, roughness : float
        The data's weight at the start, their highest squared frequency, and the heating over the
        fifth power of the step.
    draws, probes : tuple of ndarray
        Those of every ``stride``-th step, with a row for each chain.
    probe_names : tuple of str
        What each column of the probes belongs to.
    signature : tuple of float
        In a file, numbers that tell which posterior was sampled.
    """

    seed: int
    chains: tuple[Chain, ...]
    first_weight: float
    stiffness: float
    step: float = math.inf
    roughness: float = 0.0
    warmth: float = 0.0
    n_rounds: int = 1
    n_steps: int = 0
    n_sampled: int = 0
    stride: int = 0
    draws: tuple[Floats, ...] = ()
    probes: tuple[Floats, ...] = ()
    probe_names: tuple[str, ...] = ()
    signature: tuple[float, ...] = ()

    @classmethod
    def starting(cls, space: Space, seed: int, reports: Sequence[Report]) -> Self:
        """A run of these new chains."""
        stiffness = max(report.stiffness for report in reports)
        weight = 1 / (1 + stiffness) if space.tuning.is_tempered else 1.0
        chains = tuple(report.chain for report in reports)
        return cls(seed, chains, weight, stiffness)._retuned(space)

    @property
    def weight(self) -> float:
        """That of the data, now."""
        return float(self.first_weight ** max(1 - self.warmth / TEMPERED_SHARE, 0))

    def signed(self, space: Space) -> Self:
        """With numbers that any change to the data, model, prior or noise would alter."""
        return dataclasses.replace(self, signature=space.signature(self.chains[0].position))

    def belongs_to(self, space: Space) -> bool:
        """Whether this signed run sampled that posterior. Another machine may round differently."""
        if self.chains[0].position.shape != (space.size,):
            return False
        pairs = zip(self.signed(space).signature, self.signature, (1e-6, 1e-3), strict=False)
        return all(np.isclose(found, stored, rtol, atol=1e-3) for found, stored, rtol in pairs)

    def next_round(self, space: Space, max_steps: int) -> Round:
        """The next round."""
        length = LONGEST_ROUND
        if not self.stride:
            natural = round(0.5 / (space.tuning.friction * self.step))
            length = min(max(natural, SHORTEST_ROUND), length, 1 + max_steps // 30)
        first = self.n_sampled if self.stride else self.n_steps
        steps = range(first, first + min(length, max_steps - self.n_steps))
        holds = self.warmth < HELD_SHARE
        # The fall from a random start frees much energy, which strong friction takes away.
        friction = max(space.tuning.friction, 1 - self.warmth / COOLED_SHARE)
        return Round(self.step, steps, self.weight, friction, holds, self.stride)

    def after(self, space: Space, plan: Round, reports: Sequence[Report], max_steps: int) -> Self:
        """The run once that round is over."""
        n_steps = len(plan.steps)
        run = dataclasses.replace(self, n_rounds=self.n_rounds + 1, n_steps=self.n_steps + n_steps)
        heating = sum(report.heating for report in reports) / len(reports)
        if not heating < RUNAWAY * HEATING:
            # The chains stay where they were, and try again with 0.6 of the step.
            roughness = HEATING / (0.6 * self.step) ** 5
            return dataclasses.replace(run, roughness=roughness)._retuned(space)
        # A running mean, with a long memory once the warm-up is over.
        found = heating / self.step**5
        roughness = self.roughness + (0.02 if self.stride else 0.4) * (found - self.roughness)
        if not self.stride:  # a rough start is soon forgotten
            roughness = min(roughness, max(5 * found, self.roughness / 10))
        chains = tuple(report.chain for report in reports)
        run = dataclasses.replace(run, chains=chains, roughness=roughness)
        if self.stride:
            run = dataclasses.replace(run, n_sampled=self.n_sampled + n_steps)
            return run._keeping(space, reports)._retuned(space)
        return run._warmed(space, n_steps, reports, max_steps)

    def _warmed(
        self, space: Space, n_steps: int, reports: Sequence[Report], max_steps: int
    ) -> Self:
        """With more of the warm-up done. When it ends, the stride between draws is chosen."""
        friction = space.tuning.friction
        warmth = self.warmth + n_steps * max(
            friction * self.step / space.tuning.warm_up,
            1 / (WARM_UP_SHARE * max_steps),
        )
        stiffness = max(0.8 * self.stiffness, *(report.stiffness for report in reports))
        run = dataclasses.replace(self, warmth=warmth, stiffness=stiffness)._retuned(space)
        if warmth < 1:
            return run
        affordable = (max_steps - run.n_steps) / (2 * FEWEST_JUDGED)
        return run._with_stride(space, min(affordable, run._natural_stride(space)))

    def _natural_stride(self, space: Space) -> float:
        return DRAW_TIME / (space.tuning.friction * self.step)

    def _with_stride(self, space: Space, most: float) -> Self:
        """With the natural stride, halved or doubled to the longest that is allowed.

        Under weak friction, gas that no data hold swings with a period of 2π, and draws about a
        period apart would all be alike. The natural stride is then 4/3 of a period, which stays
        clear of that however often it is halved or doubled.
        """
        natural = self._natural_stride(space)
        doublings = math.floor(math.log2(max(most, 1) / natural))
        return dataclasses.replace(self, stride=max(1, int(natural * 2.0**doublings)))

    def _retuned(self, space: Space) -> Self:
        """With the longest step that is stable and accurate. After the warm-up it only falls."""
        accurate = (HEATING / self.roughness) ** 0.2 if self.roughness else math.inf
        if self.stride:
            if self.step <= 1.25 * accurate:
                return self
            run = dataclasses.replace(self, step=1.25 * accurate)
            return run._with_stride(space, math.sqrt(2) * self.stride * self.step / run.step)
        stable = COURANT / math.sqrt(1 + self.weight * self.stiffness)
        return dataclasses.replace(self, step=min(stable, accurate, LONGEST_STEP))

    def _keeping(self, space: Space, reports: Sequence[Report]) -> Self:
        """With the new draws. Once there are too many, every second one is dropped."""
        draws = self.draws + tuple(map(np.stack, zip(*(r.draws for r in reports), strict=True)))
        probes, names, stride = self.probes, self.probe_names, self.stride
        for each in zip(*(report.probes for report in reports), strict=True):
            probes += (np.stack([np.concatenate(list(one.values())) for one in each]),)
            names = names or tuple(name for name, values in each[0].items() for _ in values)
        while len(draws) > most_kept(space, len(reports)):
            draws, probes, stride = draws[1::2], probes[1::2], 2 * stride
        return dataclasses.replace(
            self, draws=draws, probes=probes, probe_names=names, stride=stride
        )


def most_kept(space: Space, n_chains: int) -> int:
    """How many draws of each chain may be held."""
    n_bytes = n_chains * space.size * np.dtype(space.tuning.precision).itemsize
    affordable = int(KEPT_BYTES / n_bytes)
    return min(max(affordable, FEWEST_KEPT), MOST_KEPT)
