"""The result of an inversion that MPI ranks shared."""

import dataclasses

import numpy as np

from mfinv._support import Floats, PathLike
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._mapping import Mapper
from mfinv.inference._posterior import Posterior
from mfinv.inference._problem import Problem
from mfinv.lines import Lines
from mfinv.parallel import ALONE
from mfinv.survey import joined


class _SharedMapper(Mapper):
    """Ranks split the target evenly, and each borrows the sightlines near its part."""

    def _on_lines(self, dual: Floats, target: Lines, field: str) -> Floats:
        problem, team = self._problem, self._problem.team
        shares = [target.select(s) for s in np.array_split(np.arange(len(target.xy)), team.size)]
        lent = [self.near(share, field) for share in shares]
        xy, duals = zip(
            *team.exchange([(problem.lattice.xy[near], dual[:, near]) for near in lent]),
            strict=True,
        )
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
            own = (self.survey, self._fit)
            parts = team.exchange([own if rank == 0 else None for rank in range(team.size)])
            if team.rank:
                return None
            surveys, fits = zip(*parts, strict=True)
            fit = dataclasses.replace(
                self._fit,
                dual=np.concatenate([fit.dual for fit in fits], axis=1),
                prediction=np.concatenate([fit.prediction for fit in fits]),
                shared_noise=None
                if self._fit.shared_noise is None
                else np.concatenate([fit.shared_noise for fit in fits]),
            )
            settings = vars(self.settings.without_code())
            return Posterior(problem._with(survey=joined(surveys), _team=ALONE, **settings), fit)

    def save(self, path: PathLike) -> None:
        """Gather the posterior on rank 0 and write it there."""
        with self._problem.team.together():
            if (whole := self.gather()) is not None:
                whole.save(path)
