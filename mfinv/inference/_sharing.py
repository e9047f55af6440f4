"""Share a survey out among MPI ranks by sky region, and put it together again."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from pylops import LinearOperator, VStack

from mfinv._support import Floats, Ints
from mfinv.errors import InputError
from mfinv.lines import Lines
from mfinv.models import AnyModel, attached
from mfinv.noise import AnyNoise, Noise, parts_of, require_divisible, sum_of
from mfinv.operators import Halo, HaloExchange
from mfinv.parallel import Team
from mfinv.priors import Accuracy, Prior
from mfinv.survey import Profiles, Survey, digest, emptied, end_to_end, joined, take

Part = TypeVar("Part")


def made_common(
    survey: Survey | None, model: AnyModel, prior: Prior, noise: AnyNoise, team: Team
) -> tuple[Survey, AnyModel, Prior, Noise | None]:
    """The parts of a problem with their arrays tied to sightlines, so that those can change ranks.

    A rank that brought no survey gets an empty one.
    """
    parts: list[Any] = [model, prior, *parts_of(noise)]
    if survey is not None:
        parts = [attached(part, survey) for part in parts]
    if team.size > 1:
        require_divisible(noise, "MPI")
        parts = [_with_all_profiles(part, team) for part in parts]
    blank = _common_blank(survey, team)
    survey = blank if survey is None else dataclasses.replace(survey, notes=blank.notes)
    return survey, parts[0], parts[1], sum_of(parts[2:])


def share_out(survey: Survey, team: Team) -> Survey:
    """Give each rank the sightlines of one compact region, with about equal numbers of pixels.

    The ranks may bring any parts of the survey, empty ones too, or all bring the whole of it.
    """
    if is_replicated(survey, team) and team.rank:
        survey = emptied(survey)
    xy = np.concatenate(team.gather(survey.xy))
    weight = np.concatenate(team.gather(np.diff(survey.offsets)))
    if not len(xy):
        raise InputError("no usable pixel on any rank")
    first = sum(team.gather(survey.n_sightlines)[: team.rank])
    owner = _regions(xy, weight, team.size)[first : first + survey.n_sightlines]
    parcels = [take(survey, np.flatnonzero(owner == rank)) for rank in range(team.size)]
    return joined(team.exchange(parcels))


def shared_covariance(
    prior: Prior,
    lines: Lines,
    fields: tuple[str, ...],
    accuracy: Accuracy,
    team: Team,
    wanted: tuple[str, ...] = (),
) -> LinearOperator:
    """This rank's rows of C_0: borrow the lines within reach, and correlate them with its own.

    The rows are those of the ``wanted`` fields, or by default of the same ones.
    """
    wanted = wanted or fields
    halo = Halo.within(prior.reach(accuracy, (*wanted, *fields)), lines.positions, team)
    seen = Lines(halo.extend(lines.xy), lines.z, lines.frame)
    exchange = HaloExchange(halo, len(fields), len(lines.z))
    if not len(lines.xy):
        return exchange  # a rank with no sightline has no rows, but still takes part
    rows = [prior.cross_covariance(lines, field, seen, fields, accuracy) for field in wanted]
    own_rows = rows[0] if len(rows) == 1 else VStack(rows)
    return own_rows @ exchange


def is_replicated(survey: Survey, team: Team) -> bool:
    """Whether every rank holds the same survey."""
    sizes = team.gather((survey.n_pixels, float(survey.xy.sum())))
    if len(set(sizes)) == team.size:
        return False  # settled without reading the pixels
    digests = team.gather(digest(survey) if survey.n_pixels else None)
    brought = [value for value in digests if value is not None]
    if len(set(brought)) < len(brought) and len(set(digests)) > 1:
        raise InputError(
            "some ranks brought the same data: give each its own part, or all the whole"
        )
    return len(set(digests)) == 1


def _with_all_profiles(part: Part, team: Team) -> Part:
    """A model or prior whose arrays cover the sightlines of every rank, wherever those go."""
    own = vars(part) if dataclasses.is_dataclass(part) else {}
    gathered = team.gather({k: value for k, value in own.items() if isinstance(value, Profiles)})
    merged: dict[str, Any] = {}
    for name in {name for profiles in gathered for name in profiles}:
        pieces = [profiles[name] for profiles in gathered if name in profiles]
        if any(len(np.unique(piece.xy, axis=0)) < len(piece.xy) for piece in pieces):
            raise InputError(f"under MPI, an array for {name} needs each sightline at its own xy")
        if all(np.array_equal(piece.xy, pieces[0].xy) for piece in pieces):
            pieces = pieces[:1]
        merged[name] = Profiles(**end_to_end(pieces, ("xy", "z", "values")))
    return dataclasses.replace(part, **merged) if merged else part  # type: ignore[type-var]


def _common_blank(survey: Survey | None, team: Team) -> Survey:
    """A survey of no sightlines, with the quantity and frame that all the parts must share."""
    own = None if survey is None else emptied(survey)
    blanks = [blank for blank in team.gather(own) if blank is not None]
    if not blanks:
        raise InputError("no usable pixel: every rank's survey is None")
    kinds = {(b.quantity, b.kms_per_mpc, repr(b.frame), b.frame and b.frame.radius) for b in blanks}
    if len(kinds) > 1:
        raise InputError("the ranks' surveys must have the same quantity, kms_per_mpc and frame")
    notes = dict.fromkeys(note for blank in blanks for note in blank.notes)
    return dataclasses.replace(blanks[0], notes=tuple(notes))


def _regions(xy: Floats, weight: Ints, n_ranks: int) -> Ints:
    """The rank of each sightline, by cutting the longest side in two again and again."""
    if n_ranks == 1 or len(xy) == 0:
        return np.zeros(len(xy), dtype=int)
    side = int(np.ptp(xy, axis=0).argmax())
    order = np.lexsort((xy[:, 1 - side], xy[:, side]))
    n_lower = n_ranks // 2
    middles = np.cumsum(weight[order]) - weight[order] / 2
    lower, upper = np.split(order, [np.searchsorted(middles, weight.sum() * n_lower / n_ranks)])
    owner = np.empty(len(xy), dtype=int)
    owner[lower] = _regions(xy[lower], weight[lower], n_lower)
    owner[upper] = n_lower + _regions(xy[upper], weight[upper], n_ranks - n_lower)
    return owner
