"""Fit a survey as planned, and make a map's layers of the fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.grid import Grid, require_memory_for
from mfinv.inference import Posterior, invert
from mfinv.io import Map
from mfinv.io.maps import Layer, Setting
from mfinv.mapping._estimates import rounded, voxel_of
from mfinv.mapping._information import determined_share, warn_if_empty
from mfinv.mapping._options import MapOptions
from mfinv.mapping._plan import Plan
from mfinv.mapping._sampled import SampledFit, layers_of, stacks_of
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
        fit = fit_of(Plan.of(survey, MapOptions(**options), team).learned())
        layers: dict[str, Layer] = {name: mean(fit.grid) for name, mean in fit.means.items()}
        map = None if team.rank else fit.map(layers)
        if map is not None:
            map = dataclasses.replace(map, layers={name: map[name] for name in map.layers})
        whole: Any = team.gather(map)[0]
    return whole  # type: ignore[no-any-return]


def fit_of(plan: Plan) -> "MapFit | SampledFit":
    """Find the posterior's peak or sample it, as the options say."""
    return SampledFit(plan) if plan.options._is_sampled else MapFit(plan)


class MapFit:
    """The fit behind a map. Under MPI every rank must make it.

    Attributes
    ----------
    means : dict
        The function that gives each mean layer on a grid. Every rank must join in each call.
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
        self.settings["determined"] = share = rounded(determined_share(resolved, self.grid))
        warn_if_empty(share, plan.detection)
        self._fields = layers_of(options)
        self.means: dict[str, Callable[[Grid], Floats]] = {
            name: functools.partial(mapped.mean, field=field)
            for name, field in self._fields.items()
        }
        self._gathered = mapped.gather() if options.errors or options.samples else None

    def map(self, means: dict[str, Layer]) -> Map:
        """On rank 0, the map with these for its mean layers, and with any errors and samples."""
        survey = self.posterior.survey
        quantity = survey.quantity if self._options.model == "linear" else DENSITY
        ends, settings = self._whole.ends, self.settings
        map = Map(self.grid, means, quantity, survey.frame, ends, settings, survey.notes)
        map = map if self._on_grid is None else map.smoothed(self._on_grid)
        return map if self._gathered is None else self._with_uncertainty(map, self._gathered)

    def _with_uncertainty(self, map: Map, posterior: Posterior) -> Map:
        options, grid, length = self._options, self.grid, self._on_grid
        layers, settings = dict(map.layers), dict(map.settings)

        def smoothed(values: Floats) -> Floats:
            return values if length is None else Map(grid, {"a": values}).smoothed(length)["a"]

        if options.errors:
            settings["prior_mean"] = float(posterior.prior.mean_on(posterior.lattice).mean())
            for layer, field in self._fields.items():
                if length is None:
                    errors = posterior.errors(grid, field)
                else:
                    errors = posterior.errors_of(smoothed, grid, field, rng=options.rng)
                name = "std" if layer == "mean" else f"{layer}_std"
                layers[name], settings[f"{name}_quality"] = errors.std, errors.quality
        for name, field in stacks_of(options).items():
            layers[name] = smoothed(posterior.sample(grid, options.samples, options.rng, field))
            settings["rng"] = options.rng
        return dataclasses.replace(map, layers=layers, settings=settings)
