"""The state of all chains, and how it is tuned from one round to the next."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mfinv._support import Floats, storable
from mfinv.inference.sampling import _thresholds as thresholds
from mfinv.inference.sampling._chain import Chain, Orders, Report
from mfinv.inference.sampling._space import Space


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
        weight = 1 / (1 + stiffness) if space.habits.is_tempered else 1.0
        return cls(seed, tuple(report.chain for report in reports), weight, stiffness)._retuned(
            space
        )

    @property
    def weight(self) -> float:
        """That of the data, now."""
        return float(self.first_weight ** max(1 - self.warmth / thresholds.TEMPERED_SHARE, 0))

    def orders(self, space: Space, max_steps: int) -> Orders:
        """The next round."""
        length = thresholds.LONGEST_ROUND
        if not self.stride:
            natural = round(0.5 / (space.habits.friction * self.step))
            length = min(max(natural, thresholds.SHORTEST_ROUND), length, 1 + max_steps // 30)
        first = self.n_sampled if self.stride else self.n_steps
        steps = range(first, first + min(length, max_steps - self.n_steps))
        holds = self.warmth < thresholds.HELD_SHARE
        # The fall from a random start frees much energy, which strong friction takes away.
        friction = max(space.habits.friction, 1 - self.warmth / thresholds.COOLED_SHARE)
        return Orders(self.step, steps, self.weight, friction, holds, self.stride)

    def after(
        self, space: Space, orders: Orders, reports: Sequence[Report], max_steps: int
    ) -> Self:
        """The run once that round is over."""
        n_steps = len(orders.steps)
        run = dataclasses.replace(self, n_rounds=self.n_rounds + 1, n_steps=self.n_steps + n_steps)
        heating = sum(report.heating for report in reports) / len(reports)
        if not heating < thresholds.RUNAWAY * thresholds.HEATING:
            # The chains stay where they were, and try again with 0.6 of the step.
            roughness = thresholds.HEATING / (0.6 * self.step) ** 5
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
        friction = space.habits.friction
        warmth = self.warmth + n_steps * max(
            friction * self.step / space.habits.warm_up,
            1 / (thresholds.WARM_UP_SHARE * max_steps),
        )
        stiffness = max(0.8 * self.stiffness, *(report.stiffness for report in reports))
        run = dataclasses.replace(self, warmth=warmth, stiffness=stiffness)._retuned(space)
        if warmth < 1:
            return run
        affordable = (max_steps - run.n_steps) / (2 * thresholds.FEWEST_JUDGED)
        return run._with_stride(space, min(affordable, run._natural_stride(space)))

    def _natural_stride(self, space: Space) -> float:
        return thresholds.DRAW_TIME / (space.habits.friction * self.step)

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
        accurate = (thresholds.HEATING / self.roughness) ** 0.2 if self.roughness else math.inf
        if self.stride:
            if self.step <= 1.25 * accurate:
                return self
            run = dataclasses.replace(self, step=1.25 * accurate)
            return run._with_stride(space, math.sqrt(2) * self.stride * self.step / run.step)
        stable = thresholds.COURANT / math.sqrt(1 + self.weight * self.stiffness)
        return dataclasses.replace(self, step=min(stable, accurate, thresholds.LONGEST_STEP))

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
    n_bytes = n_chains * space.size * np.dtype(space.habits.precision).itemsize
    affordable = int(thresholds.KEPT_BYTES / n_bytes)
    return min(max(affordable, thresholds.FEWEST_KEPT), thresholds.MOST_KEPT)
