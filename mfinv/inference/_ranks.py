"""One inversion on several MPI ranks: share a survey out by region, and gather the answer."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from mfinv._support import Floats, Ints, PathLike
from mfinv.errors import InputError
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._posterior import Posterior
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Mapper
from mfinv.lines import Lines
from mfinv.models import AnyModel, as_model
from mfinv.noise import AnyNoise, Noise, parts_of, require_divisible, sum_of
from mfinv.parallel import ALONE, Team
from mfinv.priors import Prior
from mfinv.survey import Profiles, Survey, digest, emptied, end_to_end, joined, some_tracers, take

Part = TypeVar("Part")


def made_common(
    survey: Survey | None, model: AnyModel, prior: Prior, noise: AnyNoise, team: Team
) -> tuple[Survey, AnyModel, Prior, Noise | None]:
    """The parts of a problem with their arrays tied to sightlines, so that those can change ranks.

    A rank that brought no survey gets an empty one.
    """
    parts: list[Any] = [model, prior, *parts_of(noise)]
    if survey is not None:
        parts = [part.attached(survey) for part in (as_model(model), *parts[1:])]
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


class _SharedMapper(Mapper):
    """Ranks split the target evenly, and each borrows the sightlines near its part."""

    def _on_lines(self, dual: Floats, target: Lines, field: str) -> Floats:
        problem, team = self._problem, self._problem.team
        shares = [target.select(s) for s in np.array_split(np.arange(len(target.xy)), team.size)]
        lent = [self.near(share, field) for share in shares]
        parcels = [(problem.lattice.xy[near], dual[:, near]) for near in lent]
        xy, duals = zip(*team.exchange(parcels), strict=True)
        lines = Lines(np.concatenate(xy), problem.lattice.z, target.frame)
        values = self._carry(np.concatenate(duals, axis=1), lines, shares[team.rank], field)
        return team.stack(values, [len(share.xy) for share in shares])


class SharedPosterior(Posterior):
    """A posterior of which each rank holds one region's sightlines.

    ``survey`` and the per-pixel arrays are this rank's. Every rank must make every call, with the
    same arguments, and each gets the whole of any map.
    """

    def __init__(self, problem: Problem, fit: Fit) -> None:
        super().__init__(problem, fit)
        self._mapper = _SharedMapper(problem)
        _ = self._reduced_chi2  # found now, while all ranks are here

    def gather(self) -> Posterior | None:
        """The whole posterior on rank 0, and ``None`` elsewhere. It must fit in one memory."""
        team, problem = self._problem.team, self._problem
        with team.together():
            lines = problem.tracer_lines
            own = self.survey, self._fit, None if lines is None else np.flatnonzero(lines.is_own)
            parts = team.exchange([own if rank == 0 else None for rank in range(team.size)])
            if team.rank:
                return None
            surveys, fits, rows = zip(*parts, strict=True)
            n_lines = [survey.n_sightlines for survey in surveys]
            n_pixels = [survey.n_pixels for survey in surveys]
            arrays = {
                "dual": _spectra_first([fit.dual for fit in fits], n_lines, axis=1),
                "prediction": _spectra_first([fit.prediction for fit in fits], n_pixels),
            }
            if self._fit.shared_noise is not None:
                arrays["shared_noise"] = _spectra_first([f.shared_noise for f in fits], n_pixels)
            changes = vars(self.settings.without_code()) | {"survey": joined(surveys)}
            if problem.tracers is not None:
                changes["tracers"] = some_tracers(problem.tracers, np.concatenate(rows))
            whole = problem.replace(_team=ALONE, **changes)
            return Posterior(whole, dataclasses.replace(self._fit, **arrays))

    def save(self, path: PathLike) -> None:
        """Gather the posterior on rank 0 and write it there."""
        with self._problem.team.together():
            whole = self.gather()
            if whole is not None:
                whole.save(path)


def _spectra_first(arrays: list[Floats], n_of_spectra: list[int], axis: int = 0) -> Any:
    """Each rank's array end to end, but with all the spectra's parts before any tracers'."""
    halves = [np.split(a, [n], axis) for a, n in zip(arrays, n_of_spectra, strict=True)]
    return np.concatenate([first for first, _ in halves] + [rest for _, rest in halves], axis)
