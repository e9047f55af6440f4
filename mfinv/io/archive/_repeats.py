"""Bring each source's observations together, on one rank, and combine them."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.continuum.survey import Forest, cell_of, consistent
from mfinv.io.archive._deltas import Source
from mfinv.io.archive._masks import Absorbers
from mfinv.io.archive._matching import SAME_SOURCE, distances
from mfinv.parallel import Team
from mfinv.survey import hash_of_position

DISAGREES = "it differs from a better spectrum of the same source, in its redshift or its shape"


@dataclass(frozen=True, slots=True)
class Observation:
    """What one file holds of one source.

    A spectrum that was rejected has no ``forest``, but the ``absorbers`` that are listed for it
    still belong to its source.
    """

    source: Source
    forest: Forest | None
    exposures: frozenset[Hashable]
    absorbers: Absorbers
    is_doubted: bool  # the redshift in use is one that the pipeline doubts


def by_source(observations: list[Observation], team: Team) -> Iterator[list[Observation]]:
    """This rank's sources, in an order that does not depend on the files'.

    The list is emptied, so that what has been combined can be freed.
    """
    own = np.reshape([each.source.position for each in observations], (-1, 2))
    everyones = team.gather((own, np.array([each.source.number for each in observations], int)))
    positions, numbers = map(np.concatenate, zip(*everyones, strict=True))
    start = sum(len(some) for some, _ in everyones[: team.rank])
    leaders = _leaders(positions, numbers)[start : start + len(own)]
    # The fit compares the sources within one cell of the sky, so a cell goes to one rank.
    owners = (hash_of_position(cell_of(positions[leaders])) * team.size).astype(int)
    parcels: list[list[tuple[int, Observation]]] = [[] for _ in range(team.size)]
    for owner, leader in zip(owners[::-1], leaders[::-1].tolist(), strict=True):
        parcels[owner].append((leader, observations.pop()))
    groups = defaultdict(list)
    for parcel in team.exchange(parcels):
        while parcel:
            leader, observation = parcel.pop()
            groups[leader].append(observation)
    for leader in sorted(groups, key=lambda index: positions[index].tolist()):
        yield groups.pop(leader)


def combined(
    repeats: Sequence[Observation], in_one_file: bool = False
) -> tuple[Observation, list[str]]:
    """One observation, and the reason for each that was left out of it."""
    if len(repeats) == 1:
        return repeats[0], []
    usable = [(each, each.forest) for each in repeats if each.forest]
    usable.sort(key=lambda pair: -pair[1].pixels.weight)
    agrees = consistent([forest for _, forest in usable])
    kept, forests, reasons = list[Observation](), list[Forest](), []
    seen = frozenset[Hashable]()
    for (each, forest), is_consistent in zip(usable, agrees, strict=True):
        if not is_consistent:
            reasons.append(DISAGREES)
        elif kept and not in_one_file and not forest.pixels.weight:
            reasons.append("its forest is wholly masked, but its source has another spectrum")
        elif not in_one_file and not seen.isdisjoint(each.exposures):
            reasons.append("another file holds the same exposures")
        else:
            kept.append(each)
            forests.append(forest)
            seen |= each.exposures
    night = max(each.source.night for each in kept or repeats)
    whole = Observation(
        source=(kept or repeats)[0].source._replace(night=night),
        forest=Forest.combined(forests) if forests else None,
        exposures=seen,
        absorbers=frozenset().union(*(each.absorbers for each in repeats)),
        is_doubted=all(each.is_doubted for each in kept),
    )
    return whole, reasons


def _leaders(positions: Floats, numbers: Ints) -> Ints:
    """For each observation, the southernmost one of the same source.

    Close neighbours are one source unless their identifiers differ. At exactly the same position
    they always are. The observations are sorted by Dec, and each is compared with the one ``lag``
    places before it, for as long as that one is close enough in Dec.
    """
    order = np.lexsort(positions.T)
    positions, numbers = np.nan_to_num(positions[order]), numbers[order]
    leaders, later, lag = np.arange(len(order)), np.arange(len(order)), 1
    while len(later):
        later = later[later >= lag]
        later = later[positions[later, 1] - positions[later - lag, 1] < SAME_SOURCE]
        apart = distances(positions[later], positions[later - lag])
        ours, theirs = numbers[later], numbers[later - lag]
        is_alike = (ours == theirs) | (ours < 0) | (theirs < 0)
        same = later[(apart == 0) | ((apart < SAME_SOURCE) & is_alike)]
        leaders[same] = same - lag
        lag += 1
    while (leaders[leaders] != leaders).any():  # follow each chain of neighbours to its end
        leaders = leaders[leaders]
    return np.asarray(order[leaders][np.argsort(order)])
