"""One chain of underdamped Langevin dynamics."""

import math
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, storable
from mfinv.inference.sampling import _thresholds as thresholds
from mfinv.inference.sampling._space import Space


@storable
@dataclass(frozen=True, eq=False)
class Chain:
    """Where a chain is, how it moves, and the force that bends it most sharply."""

    position: Floats
    velocity: Floats
    stiffest: Floats


@dataclass(frozen=True)
class Orders:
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


def first_report(space: Space, rng: np.random.Generator) -> Report:
    """A new chain, with the stiffness where it starts."""
    position, velocity = space.start(rng), next(space.velocities(1, rng))
    force = space.force(position)[1]
    guess = force - space.force(position + 1e-3 * velocity)[1]
    stiffness, stiffest = _stiffest(space, position, force, guess, 1e-2, n_iterations=6)
    return Report(Chain(position, velocity, stiffest), 0.0, stiffness)


def advance(space: Space, chain: Chain, orders: Orders, rng: np.random.Generator) -> Report:
    """Take one round of steps, and leave the given chain as it was.

    Notes
    -----
    A step is a kick and a drift, in the middle of which friction may replace a part of the
    velocity. In this order, BAOAB (Leimkuhler & Matthews 2013), a Gaussian is sampled exactly at
    any stable step. The only error is then that of the trapezium rule for the force's work.
    """
    step, weight, friction = orders.step, orders.weight, orders.friction
    interval = max(1, round(thresholds.REFRESH_TIME / (friction * step)))
    kept = math.exp(-friction * step * interval)
    fresh = space.velocities(sum(n % interval == 0 for n in orders.steps), rng)
    held = slice(space.size - (space.n_parameters if orders.holds_parameters else 0), None)
    position, velocity = chain.position.copy(), chain.velocity.copy()
    misfit, force = space.force(position)
    draws: list[Floats] = []
    squared_errors, probes = 0.0, []
    for n in orders.steps:
        kick = space.acceleration(position, force if weight == 1 else weight * force)
        kick *= step
        velocity += kick
        if n % interval:
            move = step * velocity
        else:
            renewed = kept * velocity + math.sqrt(1 - kept**2) * next(fresh)
            move, velocity = step / 2 * (velocity + renewed), renewed
        move[held] = velocity[held] = 0
        position += move
        earlier_misfit, earlier_force = misfit, force
        misfit, force = space.force(position)
        error = misfit - earlier_misfit + float(move @ force + move @ earlier_force) / 2
        if not abs(error) < 1e100:
            return Report(chain, math.inf)
        squared_errors += (weight * error) ** 2
        if orders.stride and (n + 1) % orders.stride == 0:
            draws.append(position.astype(space.habits.precision))
            probes.append(space.probes(position) | {"the misfit": np.array([misfit])})

    # The errors in energy heat the stiff motions, and the friction cools them.
    n_stiff = _count_stiff(space, move, earlier_force - force, step)
    heating = squared_errors / len(orders.steps) / (2 * friction * step * n_stiff)
    stiffness, stiffest = 0.0, chain.stiffest
    if not orders.stride:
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
    n_iterations: int = thresholds.POWER_ITERATIONS,
) -> tuple[float, Floats]:
    """Power iteration on the change of the force over one step: its eigenvalue and vector."""
    origin, change = np.zeros_like(position), guess
    for iteration in range(n_iterations + 1):
        direction = space.acceleration(origin, change)
        if not 0 < (square := float(change @ direction)) < math.inf:
            return 0.0, force  # the data have lost their grip on that direction
        if iteration < n_iterations:
            change = force - space.force(position + step / math.sqrt(square) * direction)[1]
    return math.sqrt(square) / step, change
