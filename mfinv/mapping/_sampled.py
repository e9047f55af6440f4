"""Sample a survey's posterior as planned, and make a map's layers of the draws."""

import dataclasses

import numpy as np

from mfinv.grid import require_memory_for
from mfinv.inference import sample_posterior
from mfinv.io import Map, points_of, read_catalogue
from mfinv.io.maps import Setting
from mfinv.mapping._choices import redshift_of
from mfinv.mapping._estimates import rounded, voxel_of
from mfinv.mapping._layers import layers_of, smoother, stacks_of, std_of
from mfinv.mapping._plan import Plan
from mfinv.models import Gravity
from mfinv.priors import DENSITY, InitialConditions
from mfinv.survey import joined


class SampledFit:
    """Stands for a :class:`MapFit`, with the posterior's own mean and errors."""

    def __init__(self, plan: Plan) -> None:
        options, whole, team = plan.options, plan.whole, plan.team
        self._options, self._whole, self.grid = options, whole, plan.grid
        self._fields = layers_of(options)
        n_samples = (options.samples or 0) * (len(stacks_of(options)) + 1)
        require_memory_for(self.grid, 8 + 2 * len(self._fields) + n_samples)
        data, noise = plan.data_and_noise
        parts = _under_gravity(plan) if options.model == "gravity" else (plan.model, plan.prior)
        self.posterior = ensemble = sample_posterior(
            *(joined(team.gather(data)), *parts, noise, options.rng),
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
        self.settings: dict[str, Setting] = plan.settings | {
            "robust": options.robust,
            "n_sightlines": len(whole.xy),
            "n_pixels": whole.n_pixels,
            "converged": ensemble.converged,
            "sampling": ensemble.message,
            "rng": options.rng,
            **{f"inferred_{name}": mean for name, (mean, _) in self.inferred.items()},
        }

    def map(self) -> Map:
        """The map, with any errors and samples."""
        options, grid, ensemble = self._options, self.grid, self.posterior
        survey, length = ensemble.survey, options.smoothing
        quantity = survey.quantity if options.model in ("linear", "gravity") else DENSITY
        # Each slab would read every draw again, so the layers are made whole.
        whole = {name: ensemble.mean(grid, field) for name, field in self._fields.items()}
        map = Map(
            grid, whole, quantity, survey.frame, self._whole.ends, self.settings, survey.notes
        )
        map = map if length is None else map.smoothed(length)
        layers, settings = dict(map.layers), dict(map.settings)
        smoothed = smoother(grid, length)
        if options.errors:
            settings["prior_mean"] = float(np.mean(ensemble.prior.mean_on(survey)))
            for layer, field in self._fields.items():
                layers[std_of(layer)] = ensemble.std(grid, field, summary=smoothed)
        for name, field in stacks_of(options).items():
            layers[name] = smoothed(ensemble.sample(grid, options.samples, options.rng, field))
        return dataclasses.replace(map, layers=layers, settings=settings)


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
