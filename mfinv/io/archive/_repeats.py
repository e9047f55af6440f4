"""Bring each source's observations together, on one rank, and combine them."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.continuum.survey import Forest, cell_of
from mfinv.io.archive._deltas import Source
from mfinv.io.archive._tables import SAME_SOURCE, distances
from mfinv.parallel import Team
from mfinv.survey import hash_of_position

_SAME_REDSHIFT = 0.02  # of 1 + redshift


@dataclass(frozen=True, slots=True)
class Observation:
    """What one file holds of one source."""

    source: Source
    forest: Forest
    exposures: frozenset[Hashable]


def by_source(observations: list[Observation], team: Team) -> Iterator[list[Observation]]:
    """This rank's sources, in an order that does not depend on the files', each one's best first.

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
        yield sorted(groups.pop(leader), key=lambda each: -each.forest.weight)


def combined(repeats: list[Observation]) -> tuple[Forest, list[str]]:
    """One forest, and the reason for each observation that was left out of it."""
    best, seen = repeats[0].source.redshift, set[Hashable]()
    forests, reasons = list[Forest](), []
    for each in repeats:
        if abs(each.source.redshift - best) > _SAME_REDSHIFT * (1 + best):
            reasons.append("its redshift differs from that of a better spectrum of the same source")
        elif forests and not each.forest.weight:
            reasons.append("its forest is wholly masked, but its source has another spectrum")
        elif not seen.isdisjoint(each.exposures):
            reasons.append("another file holds the same exposures")
        else:
            forests.append(each.forest)
            seen |= each.exposures
    return Forest.combined(forests), reasons


def _leaders(positions: Floats, numbers: Ints) -> Ints:
    """For each observation, the southernmost one of the same source.

    Close neighbours are one source unless their identifiers differ. At exactly the same position
    they always are. The observations are sorted by Dec, and each is compared with the one ``lag``
    places before it, for as long as that one is close enough in Dec.
    """
    order = np.lexsort(positions.T)
    positions, numbers = np.nan_to_num(positions[order]), numbers[order]
    leaders, later, lag = np.arange(len(order)), np.arange(len(order)), 1
    while len(later := later[later >= lag]):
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
