"""The steps from a survey to its map."""

import dataclasses
from collections.abc import Callable
from typing import Any

from mfinv._support import stage
from mfinv.errors import InputError, option
from mfinv.grid import Grid
from mfinv.io import Map
from mfinv.io.maps import recording_warnings
from mfinv.mapping._estimates import voxel_of
from mfinv.mapping._fits import PeakFit, SampledFit
from mfinv.mapping._options import MapOptions
from mfinv.mapping._plan import Plan
from mfinv.parallel import Team
from mfinv.survey import Overview, Survey


def make_map(survey: Survey, *, comm: Any = None, **options: Any) -> Map:
    """Make the map that ``mfinv map`` makes, learning or estimating whatever is not given.

    Parameters
    ----------
    survey : Survey
        The data, as :func:`read` returns them.
    comm : mpi4py communicator, optional
        Share the work among its ranks. Each brings its own part of the survey, as
        ``read(..., comm=comm)`` gives it, and each gets the whole map.
    **options
        Those of :class:`~mfinv.mapping.MapOptions`, such as ``smoothing``, ``errors``, ``check``
        and ``galaxies``.

    Returns
    -------
    Map
        Its ``settings`` hold every choice that was made, and ``determined``: the share of the
        prior's variance that the data account for. Its ``warnings`` are all that were issued.

    Examples
    --------
    >>> prior = mfinv.SeparablePrior(0.2, mfinv.Gaussian(3.0), mfinv.Gaussian(3.0))
    >>> xy = np.random.default_rng(0).uniform(0, 10, (12, 2))
    >>> z = np.arange(60.0)
    >>> mock = mfinv.simulate.mock_sightlines(prior, mfinv.Linear(), xy, z, snr=10.0, rng=0)
    >>> map = mfinv.make_map(mock.survey, errors=True)
    >>> list(map.layers), map["mean"].shape == map.grid.shape
    (['mean', 'std'], True)
    """
    if not isinstance(survey, Survey):
        raise InputError(f"make_map needs a Survey, as mfinv.read returns, not {survey!r:.60}")
    unknown = set(options) - {field.name for field in dataclasses.fields(MapOptions)}
    if unknown:
        raise InputError(f"make_map has no option {min(unknown)!r}: see mfinv.mapping.MapOptions")
    team = Team(comm)
    with team.together():
        map = map_survey(survey, MapOptions(**options), team)
        return dataclasses.replace(map, layers={name: map[name] for name in map.layers})


def map_survey(
    survey: Survey,
    options: MapOptions,
    team: Team,
    begin: Callable[[Overview, tuple[str, ...], Grid], None] = lambda whole, notes, grid: None,
    report: Callable[[dict[str, str]], None] = lambda lines: None,
) -> Map:
    """Every step of ``mfinv map`` between reading and writing. The mean layers are left unmade.

    ``begin`` is shown the data, their notes and the grid before any long work, and ``report`` is
    given each result.
    """
    with recording_warnings() as warned:
        # 1. Prepare the data, and estimate whatever the options left open.
        plan = Plan.of(survey, options, team)
        del survey
        plan.require_memory()
        begin(plan.whole, plan.survey.notes, plan.grid)

        # 2. Learn the prior and the noise.
        plan = plan.learned()
        plan.warn_of_wide_voxels()
        report(_describe(plan))

        # 3. Fit the data. Ranks trade sightlines, so the plan's own are then let go.
        to_check = plan.part_to_check() if options.check else None
        with stage("fitting"):
            fit = SampledFit(plan) if options._is_sampled else PeakFit(plan)
        del plan
        report(fit.summary)

        # 4. Predict sightlines that are left out.
        if to_check is not None:
            with stage("checking the map"):
                report(fit.check(to_check))

        # 5. Add the errors and the samples.
        with stage("making the layers"):
            return fit.map(warned)


def _describe(plan: Plan) -> dict[str, str]:
    lines = {}
    if plan.relative_errors:
        learned = [
            f"{option(name)} {getattr(plan.options, name):g} ± {error:.0%}"
            for name, error in plan.relative_errors.items()
        ]
        lines["learned"] = ", ".join(learned)
    lines["options"] = " ".join(option(name, value) for name, value in plan.settings.items())
    sizes = *plan.grid.shape, *voxel_of(plan.grid)
    lines["grid"] = "{} × {} × {} voxels of {:.3g} × {:.3g} × {:.3g} Mpc/h".format(*sizes)
    return lines
