"""Fit a survey as planned, and make a map's layers of the fit."""

import dataclasses
import functools
from typing import Any

import numpy as np

from mfinv.errors import InputError
from mfinv.grid import require_memory_for
from mfinv.inference import invert
from mfinv.io import Map
from mfinv.io.maps import Setting
from mfinv.mapping._estimates import rounded, voxel_of
from mfinv.mapping._information import determined_share, warn_if_empty
from mfinv.mapping._layers import layers_of, smoother, stacks_of, std_of
from mfinv.mapping._options import MapOptions
from mfinv.mapping._plan import Plan
from mfinv.mapping._sampled import SampledFit
from mfinv.parallel import Team
from mfinv.priors import DENSITY, Smoothable
from mfinv.survey import Survey


def make_map(survey: Survey, *, comm: Any = None, **options: Any) -> Map:
    """Make the map that ``mfinv map`` makes, learning or estimating whatever is not given.

    Parameters
    ----------
    survey : Survey
    comm : mpi4py communicator, optional
        Share the work among its ranks. Each brings its own part of the survey, as
        ``read(..., comm=comm)`` gives it, and each gets the whole map.
    **options
        Those of :class:`~mfinv.mapping.MapOptions`, such as ``smoothing`` and ``errors``.

    Returns
    -------
    Map
        Its ``settings`` hold every choice that was made, and ``determined``: the share of the
        prior's variance that the data account for.

    Examples
    --------
    >>> map = make_map(read("deltas/"), smoothing=4.0, errors=True)
    >>> map["mean"], map["std"]
    """
    if not isinstance(survey, Survey):
        raise InputError(f"make_map needs a Survey, as mfinv.read returns, not {survey!r:.60}")
    if unknown := set(options) - {field.name for field in dataclasses.fields(MapOptions)}:
        raise InputError(f"make_map has no option {min(unknown)!r}: see mfinv.mapping.MapOptions")
    team = Team(comm)
    with team.together():
        map = fit_of(Plan.of(survey, MapOptions(**options), team).learned()).map()
        return dataclasses.replace(map, layers={name: map[name] for name in map.layers})


def fit_of(plan: Plan) -> "MapFit | SampledFit":
    """Find the posterior's peak or sample it, as the options say."""
    return SampledFit(plan) if plan.options._is_sampled else MapFit(plan)


class MapFit:
    """The fit behind a map. Under MPI every rank must make it, and make its map.

    Attributes
    ----------
    resolution : float
        The smoothing, if any, of the field whose share ``settings["determined"]`` is.
    """

    def __init__(self, plan: Plan) -> None:
        options, whole = self._options, self._whole = plan.options, plan.whole
        self.grid = plan.grid
        if options.errors or options.samples:
            n_stacks = len(stacks_of(options)) + bool(options.smoothing)
            require_memory_for(self.grid, 4 + (options.samples or 0) * n_stacks)
        data, noise = plan.data_and_noise
        self.posterior = mapped = invert(
            *(data, plan.model, plan.prior, options.tol),
            noise=noise,
            robust=options.robust,
            checkpoint=options.checkpoint,
            comm=plan.team.comm,
        )
        if options.save:
            mapped.save(options.save)
        self.settings: dict[str, Setting] = plan.settings | {
            "robust": options.robust,
            "n_sightlines": len(whole.xy),
            "n_pixels": whole.n_pixels,
            "converged": mapped.converged,
            "reduced_chi2": round(mapped.reduced_chi2, 4),
        }
        self._on_grid, self.resolution, resolved = options.smoothing, 0.0, mapped
        if isinstance(mapped.prior, Smoothable):
            # Such a field has structure far finer than the voxels, which they can neither show
            # nor smooth away.
            self.resolution = options.smoothing or float(voxel_of(self.grid).max()) or 1.0
            resolved = mapped.smoothed(self.resolution)
            if options.smoothing:
                mapped, self._on_grid = resolved, None
                self.settings["smoothing"] = options.smoothing
        share = rounded(determined_share(resolved, self.grid, self.resolution))
        self.settings["determined"] = share
        warn_if_empty(share, plan.detection)
        self._mapped = mapped

    def map(self) -> Map:
        """The map. Its means are made slab by slab when asked for, and all ranks must ask."""
        options, grid, posterior, length = self._options, self.grid, self._mapped, self._on_grid
        survey, fields = posterior.survey, layers_of(options)
        quantity = survey.quantity if options.model == "linear" else DENSITY
        means = {name: functools.partial(posterior.mean, field=fields[name]) for name in fields}
        map = Map(
            grid, means, quantity, survey.frame, self._whole.ends, self.settings, survey.notes
        )
        map = map if length is None else map.smoothed(length)
        layers, settings = dict(map.layers), dict(map.settings)
        smoothed = smoother(grid, length)
        if options.errors:
            settings["prior_mean"] = float(np.mean(posterior.prior.mean_on(self._whole.sample)))
            for layer, field in fields.items():
                if length is None:
                    errors = posterior.errors(grid, field)
                else:
                    errors = posterior.errors_of(smoothed, grid, field, rng=options.rng)
                name = std_of(layer)
                layers[name], settings[f"{name}_quality"] = errors.std, errors.quality
        for name, field in stacks_of(options).items():
            layers[name] = smoothed(posterior.sample(grid, options.samples, options.rng, field))
            settings["rng"] = options.rng
        return dataclasses.replace(map, layers=layers, settings=settings)
