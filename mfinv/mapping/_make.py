"""Fit a survey as planned, and make a map's layers of the fit."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.grid import require_memory_for
from mfinv.inference import Ensemble, Posterior, invert, sample_posterior
from mfinv.io import Map, points_of, read_catalogue
from mfinv.io.maps import Layer, Setting, recording_warnings
from mfinv.mapping._choices import redshift_of
from mfinv.mapping._estimates import rounded, voxel_of
from mfinv.mapping._information import determined_share, local_share, sampled_share, warn_if_empty
from mfinv.mapping._layers import layers_of, smoother, stacks_of, std_of
from mfinv.mapping._options import MapOptions
from mfinv.mapping._plan import Plan
from mfinv.models import Gravity
from mfinv.parallel import Team
from mfinv.priors import DENSITY, INITIAL, InitialConditions, Smoothable
from mfinv.survey import Survey, joined

# No survey determines the initial field in single cells, so its share is of it smoothed by this.
_INITIAL_SMOOTHING = 2.5  # h⁻¹ Mpc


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
        prior's variance that the data account for. Its ``warnings`` are all that were issued.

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
    with team.together(), recording_warnings() as warned:
        plan = Plan.of(survey, MapOptions(**options), team).learned()
        map = fit_of(plan).map(warned)
        return dataclasses.replace(map, layers={name: map[name] for name in map.layers})


def fit_of(plan: Plan) -> "MapFit | SampledFit":
    """Find the posterior's peak or sample it, as the options say."""
    return SampledFit(plan) if plan.options._is_sampled else MapFit(plan)


class _Fit(abc.ABC):
    """The fit behind a map. Under MPI every rank must make it, and make its map."""

    _mapped: Posterior | Ensemble  # what the layers are read from

    def __init__(self, plan: Plan) -> None:
        self._options, self._whole, self._team = plan.options, plan.whole, plan.team
        self.grid = plan.grid
        self._on_grid = plan.options.smoothing  # unless the fields come smoothed
        self.settings: dict[str, Setting] = plan.settings | {
            "robust": plan.options.robust,
            "n_sightlines": len(plan.whole.xy),
            "n_pixels": plan.whole.n_pixels,
        }

    def map(self, warned: Sequence[str] = ()) -> Map:
        """The map, with any errors and samples.

        ``warned`` is the list that :func:`recording_warnings` is filling. The map carries all that
        it holds by the end, on any rank.
        """
        options, grid, survey = self._options, self.grid, self._mapped.survey
        fields = layers_of(options)
        quantity = survey.quantity if options.model in ("linear", "gravity") else DENSITY
        means = {layer: self._mean(field) for layer, field in fields.items()}
        map = Map(
            grid, means, quantity, survey.frame, self._whole.ends, self.settings, survey.notes
        )
        if self._on_grid is not None:
            map = map.smoothed(self._on_grid)
        layers, settings, determined = dict(map.layers), dict(map.settings), None
        if options.errors:
            prior_mean = self._mapped.prior.mean_on(self._whole.sample)
            settings["prior_mean"] = float(np.mean(prior_mean))
            errors = {}
            for layer, field in fields.items():
                errors[std_of(layer)], quality = self._std(field)
                if quality:
                    settings[f"{std_of(layer)}_quality"] = quality
            layers |= errors
            determined = self._determined(errors["std"])
        for layer, field in stacks_of(options).items():
            samples = self._mapped.sample(grid, options.samples, options.rng, field)
            layers[layer] = smoother(grid, self._on_grid)(samples)
            settings["rng"] = options.rng
        texts = tuple(text for of_rank in self._team.gather(list(warned)) for text in of_rank)
        return dataclasses.replace(
            map, layers=layers, settings=settings, warnings=texts, determined=determined
        )

    @abc.abstractmethod
    def _mean(self, field: str) -> Layer:
        """A field's mean, before any smoothing on the grid."""

    @abc.abstractmethod
    def _std(self, field: str) -> tuple[Floats, str]:
        """The error of a field as the map shows it, and any words on how exact that is."""

    def _determined(self, std: Floats) -> Floats:
        """Each voxel's share of the prior's variance that is determined, given the mean's error."""
        frame = self._mapped.survey.frame
        return local_share(std, self._mapped.prior, self.grid, frame, self._on_grid)


class MapFit(_Fit):
    """The posterior's peak, with errors from a Gaussian there.

    Attributes
    ----------
    resolution : float
        The smoothing, if any, of the field whose share ``settings["determined"]`` is.
    """

    _mapped: Posterior

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        options = plan.options
        if options.errors or options.samples:
            n_stacks = len(stacks_of(options)) + bool(options.smoothing)
            require_memory_for(self.grid, 4 + (options.samples or 0) * n_stacks)
        data, noise = plan.data_and_noise
        self.posterior = self._mapped = posterior = invert(
            data,
            plan.model,
            plan.prior,
            options.tol,
            noise=noise,
            robust=options.robust,
            checkpoint=options.checkpoint,
            comm=plan.team.comm,
        )
        if options.save:
            posterior.save(options.save)
        self.settings["converged"] = posterior.converged
        self.settings["reduced_chi2"] = round(posterior.reduced_chi2, 4)
        self.resolution, resolved = 0.0, posterior
        if isinstance(posterior.prior, Smoothable):
            # Such a field has structure far finer than the voxels, which they can neither show
            # nor smooth away.
            self.resolution = options.smoothing or float(voxel_of(self.grid).max()) or 1.0
            resolved = posterior.smoothed(self.resolution)
            if options.smoothing:
                self._mapped, self._on_grid = resolved, None
                self.settings["smoothing"] = options.smoothing
        share = rounded(determined_share(resolved, self.grid, self.resolution))
        self.settings["determined"] = share
        warn_if_empty(share, plan.detection)

    def _mean(self, field: str) -> Layer:
        # It is made slab by slab when asked for, and all ranks must ask.
        return functools.partial(self._mapped.mean, field=field)

    def _std(self, field: str) -> tuple[Floats, str]:
        if self._on_grid is None:
            errors = self._mapped.errors(self.grid, field)
        else:
            smoothed = smoother(self.grid, self._on_grid)
            errors = self._mapped.errors_of(smoothed, self.grid, field, rng=self._options.rng)
        return errors.std, errors.quality


class SampledFit(_Fit):
    """Draws of the posterior, with its own mean and errors."""

    _mapped: Ensemble

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        options, team = plan.options, plan.team
        n_samples = (options.samples or 0) * (len(stacks_of(options)) + 1)
        require_memory_for(self.grid, 8 + 2 * len(layers_of(options)) + n_samples)
        warn_if_empty(None, plan.detection)
        data, noise = plan.data_and_noise
        parts = _under_gravity(plan) if options.model == "gravity" else (plan.model, plan.prior)
        self.posterior = self._mapped = ensemble = sample_posterior(
            joined(team.gather(data)),
            *parts,
            noise,
            options.rng,
            n_chains=options.chains,
            max_steps=options.chain_steps,
            robust=options.robust,
            checkpoint=options.checkpoint,
            comm=team.comm,
        )
        if options.save and team.rank == 0:
            ensemble.save(options.save)
        self.inferred = {
            name: (rounded(float(draws.mean()), 3), rounded(float(draws.std())))
            for name, draws in ensemble.parameters.items()
        }
        self.settings |= {
            "converged": ensemble.converged,
            "sampling": ensemble.message,
            "rng": options.rng,
            **{f"inferred_{name}": mean for name, (mean, _) in self.inferred.items()},
        }

    def _mean(self, field: str) -> Layer:
        # Each slab would read every draw again, so the layer is made whole.
        return self._mapped.mean(self.grid, field)

    def _std(self, field: str) -> tuple[Floats, str]:
        return self._mapped.std(self.grid, field, summary=smoother(self.grid, self._on_grid)), ""

    def _determined(self, std: Floats) -> Floats:
        if INITIAL not in self._mapped.fields:
            return super()._determined(std)
        # Gravity's flux varies most in filaments, however good the data are there. The Gaussian
        # field from which they grew has the same prior variance everywhere.
        length = max(self._on_grid or 0, _INITIAL_SMOOTHING)
        return sampled_share(self._mapped, self.grid, INITIAL, smoother(self.grid, length))


def _under_gravity(plan: Plan) -> tuple[Gravity, InitialConditions]:
    options, galaxies = plan.options, plan.options.galaxies
    if galaxies is not None:
        table = galaxies if hasattr(galaxies, "colnames") else read_catalogue(galaxies)
        points = points_of(table, plan.survey.frame)
        galaxies = points[np.isfinite(points).all(axis=1)]
    sigma = options.galaxy_sigma or Gravity.galaxy_sigma
    model = Gravity(plan.instrument, options.mean_flux, galaxies=galaxies, galaxy_sigma=sigma)
    # The map reaches a little beyond the sightlines, and must lie within the volume.
    cell = options.cell or InitialConditions.cell
    beyond = (voxel_of(plan.grid) * plan.grid.shape - plan.whole.extent).max()
    padding = max(InitialConditions.padding, float(beyond) + cell)
    return model, InitialConditions(redshift_of(plan.survey, options), cell=cell, padding=padding)
