"""Fit a survey as planned, check the fit, and make a map's layers of it."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfinv._support import Floats, counted
from mfinv.analysis.validation import check_map
from mfinv.grid import Grid
from mfinv.inference import Ensemble, Posterior, Problem, invert, sample_posterior
from mfinv.io import Map
from mfinv.io.maps import Layer, Setting
from mfinv.mapping._estimates import voxel_of
from mfinv.mapping._information import determined_share, local_share, sampled_share, warn_if_empty
from mfinv.mapping._options import layers_of, rounded, stacks_of
from mfinv.mapping._plan import Plan
from mfinv.priors import DENSITY, INITIAL, abilities
from mfinv.survey import (
    Survey,
    Tracers,
    are_outside,
    describe_tracers,
    ends_of,
    in_order,
    joined,
    take,
    with_errors,
)

# No survey determines the initial field in single cells, so its share is of it smoothed by this.
_INITIAL_SMOOTHING = 2.5  # h⁻¹ Mpc


class _Fit(abc.ABC):
    """The fit behind a map. Under MPI every rank must make it, and make its map.

    Attributes
    ----------
    summary : dict
        How the fit went, in a few lines for the user.
    """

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
        self.summary: dict[str, str] = {}
        self._tracers: Tracers | None = None
        self._notes = plan.survey.notes

    def check(self, part: Plan) -> dict[str, str]:
        """Predict each fifth of the sightlines of a part from the rest, and say how well."""
        data, _ = part.data_and_noise
        if self._tracers is not None and are_outside(self._tracers, ends_of(data)).all():
            part = dataclasses.replace(part, tracers=None)
        elif part.options.model != "gravity":  # as they were calibrated, or left out
            part = dataclasses.replace(part, tracers=self._tracers)
        skill = check_map(data, functools.partial(self._predict, part), self._team)
        self.settings |= {
            "check_gain": round(skill.gain, 1),
            "check_scale": round(skill.scale, 3),
            "check_scale_error": round(min(skill.scale_error, 1e3), 3),
        }
        some = counted(data.n_sightlines, "sightline")
        return {"check": f"with each fifth of {some} left out in turn, {skill}"}

    def _record(self, tracers: Tracers | None, forest_error: float = 0.0) -> None:
        """Keep what was fitted beside the spectra, and what was learned of it."""
        if tracers is None:
            return
        if "bias" in tracers.errors and tracers.bias is not None:
            # The forests measure the product of the two biases.
            error = float(np.hypot(tracers.errors["bias"], forest_error * tracers.bias))
            tracers = with_errors(tracers, tracers.errors | {"bias": error})
        self._tracers = tracers
        self._notes += tracers.notes
        values = {name: getattr(tracers, name) for name in ("bias", "evolution", "sigma", "offset")}
        values |= {f"{name}_error": error for name, error in tracers.errors.items()}
        self.settings["n_tracers"] = len(tracers)
        for name, value in values.items():
            if value is not None:
                self.settings[f"tracer_{name}"] = rounded(float(np.median(value)), 3)
        told = [f"{len(tracers):,} fitted", describe_tracers(tracers), *tracers.notes]
        self.summary["tracers"] = "; ".join(told)

    def map(self, warned: Sequence[str]) -> Map:
        """The map, with any errors and samples.

        ``warned`` is the list that :func:`recording_warnings` is filling. The map carries all that
        it holds by the end, on any rank.
        """
        options, grid, survey = self._options, self.grid, self._mapped.survey
        fields = layers_of(options)
        quantity = survey.quantity if options.model in ("linear", "gravity") else DENSITY
        means = {layer: self._mean(field) for layer, field in fields.items()}
        map = Map(grid, means, quantity, survey.frame, self._whole.ends, self.settings, self._notes)
        if self._on_grid is not None:
            map = map.smoothed(self._on_grid)
        layers, settings, determined = dict(map.layers), dict(map.settings), None
        if options.errors:
            prior_mean = self._mapped.prior.mean_on(self._whole.sample)
            settings["prior_mean"] = float(np.mean(prior_mean))
            errors = {}
            for layer, field in fields.items():
                errors[_std_of(layer)], quality = self._std(field)
                if quality:
                    settings[f"{_std_of(layer)}_quality"] = quality
            layers |= errors
            determined = self._determined(errors["std"])
        for layer, field in stacks_of(options).items():
            samples = self._mapped.sample(grid, options.samples, options.rng, field)
            layers[layer] = _smoother(grid, self._on_grid)(samples)
            settings["rng"] = options.rng
        texts = tuple(text for of_rank in self._team.gather(list(warned)) for text in of_rank)
        points = None if self._tracers is None else self._tracers.points
        extras: dict[str, Any] = {"warnings": texts, "determined": determined, "tracers": points}
        return dataclasses.replace(map, layers=layers, settings=settings, **extras)

    def _predict(self, part: Plan, seen: Survey, unseen: Survey) -> Floats:
        """The pixels of some sightlines, from the posterior's peak for some others."""
        model, prior, (_, noise) = part.model, part.prior, part.data_and_noise
        options, tracers = part.options, part.tracers
        fit = invert(
            seen, model, prior, options.tol, noise=noise, robust=options.robust, tracers=tracers
        )
        held = Problem(unseen, model, fit.prior, tol=options.tol)
        fields = np.stack([fit.mean(held.lattice, field) for field in held.fields])
        return held.forward(fields - held.mean).prediction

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


class PeakFit(_Fit):
    """The posterior's peak, with errors from a Gaussian there."""

    _mapped: Posterior

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        options = plan.options
        data, noise = plan.data_and_noise
        self._mapped = posterior = invert(
            data,
            plan.model,
            plan.prior,
            options.tol,
            noise=noise,
            robust=options.robust,
            checkpoint=options.checkpoint,
            comm=plan.team.comm,
            tracers=plan.tracers,
        )
        if options.save:
            posterior.save(options.save)
        self.settings["converged"] = posterior.converged
        self.settings["reduced_chi2"] = round(posterior.reduced_chi2, 4)
        resolution, resolved = 0.0, posterior
        if abilities(posterior.prior).smoothed is not None:
            # Such a field has structure far finer than the voxels, which they can neither show
            # nor smooth away.
            resolution = options.smoothing or float(voxel_of(self.grid).max()) or 1.0
            resolved = posterior.smoothed(resolution)
            if options.smoothing:
                self._mapped, self._on_grid = resolved, None
                self.settings["smoothing"] = options.smoothing
        share = rounded(determined_share(resolved, self.grid, resolution))
        self.settings["determined"] = share
        warn_if_empty(share, plan.detection)
        scale = f", once smoothed by {resolution:.3g} Mpc/h" if resolution else ""
        self.summary["fit"] = f"{posterior.message}; χ² per pixel {posterior.reduced_chi2:.3f}"
        self.summary["data"] = f"determine {100 * share:.3g}% of the field's variance{scale}"
        self._record(posterior.tracers, plan.relative_errors.get("bias", 0.0))

    def _mean(self, field: str) -> Layer:
        # It is made slab by slab when asked for, and all ranks must ask.
        return functools.partial(self._mapped.mean, field=field)

    def _std(self, field: str) -> tuple[Floats, str]:
        if self._on_grid is None:
            errors = self._mapped.errors(self.grid, field)
        else:
            smoothed = _smoother(self.grid, self._on_grid)
            errors = self._mapped.errors_of(smoothed, self.grid, field, rng=self._options.rng)
        return errors.std, errors.quality


class SampledFit(_Fit):
    """Draws of the posterior, with its own mean and errors."""

    _mapped: Ensemble

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        options, team = plan.options, plan.team
        warn_if_empty(None, plan.detection)
        data, noise = plan.data_and_noise
        if team.size > 1:  # the draws depend on the order of the sightlines
            data = joined(team.gather(data))
            data = take(data, in_order(data.xy))
        self._mapped = ensemble = sample_posterior(
            data,
            plan.model,
            plan.prior,
            noise,
            options.rng,
            n_chains=options.chains,
            max_steps=options.chain_steps,
            robust=options.robust,
            checkpoint=options.checkpoint,
            comm=team.comm,
            tracers=plan.tracers,
        )
        if options.save and team.rank == 0:
            ensemble.save(options.save)
        inferred = {
            name: (rounded(float(draws.mean()), 3), rounded(float(draws.std())))
            for name, draws in ensemble.parameters.items()
        }
        self.settings |= {
            "converged": ensemble.converged,
            "sampling": ensemble.message,
            "rng": options.rng,
            **{f"inferred_{name}": mean for name, (mean, _) in inferred.items()},
        }
        self.summary["fit"] = ensemble.message
        if inferred:
            laws = [f"{name} {mean:g} ± {std:g}" for name, (mean, std) in inferred.items()]
            self.summary["inferred"] = ", ".join(laws)
        self._record(ensemble.tracers, plan.relative_errors.get("bias", 0.0))

    def _predict(self, part: Plan, seen: Survey, unseen: Survey) -> Floats:
        options = part.options
        if options.model != "gravity":
            return super()._predict(part, seen, unseen)
        chains: dict[str, Any] = {"n_chains": options.chains, "max_steps": options.chain_steps}
        _, noise = part.data_and_noise
        ensemble = sample_posterior(
            seen, part.model, part.prior, noise, options.rng, tracers=part.tracers, **chains
        )
        return ensemble.mean(unseen.points, "delta")

    def _mean(self, field: str) -> Layer:
        # Each slab would read every draw again, so the layer is made whole.
        return self._mapped.mean(self.grid, field)

    def _std(self, field: str) -> tuple[Floats, str]:
        return self._mapped.std(self.grid, field, summary=_smoother(self.grid, self._on_grid)), ""

    def _determined(self, std: Floats) -> Floats:
        if INITIAL not in self._mapped.fields:
            return super()._determined(std)
        # Gravity's flux varies most in filaments, however good the data are there. The Gaussian
        # field from which they grew has the same prior variance everywhere.
        length = max(self._on_grid or 0, _INITIAL_SMOOTHING)
        return sampled_share(self._mapped, self.grid, INITIAL, _smoother(self.grid, length))


def _std_of(layer: str) -> str:
    """The name of the layer that holds a mean layer's errors."""
    return "std" if layer == "mean" else f"{layer}_std"


def _smoother(grid: Grid, length: float | None) -> Callable[[Floats], Floats]:
    """What smooths a sample, or a stack of them, as :meth:`Map.smoothed` does the mean."""
    if length is None:
        return lambda values: values
    return lambda values: Map(grid, {"sample": values}).smoothed(length)["sample"]
