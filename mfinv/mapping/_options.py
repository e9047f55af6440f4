"""What a user may say about a map, and the layers that follow from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mfinv._support import PathLike, count, non_negative, one_of, positive
from mfinv.errors import InputError, option
from mfinv.kernels import Exponential, Gaussian, Kernel
from mfinv.priors import DENSITY, INITIAL, VELOCITY
from mfinv.survey import Tracers

KERNELS: dict[str, Callable[[float], Kernel]] = {"gaussian": Gaussian, "exponential": Exponential}
PRIORS = "forest", "separable"
_VELOCITIES = "strong", "floating"
_CATALOGUES = "galaxies", "use_sources", "tracers"
_OF_TRACERS = *_CATALOGUES, "galaxy_sigma", "galaxy_bias"
# Each model, with the options that only some models have.
MODELS = {
    "linear": ("velocity", "own_sigma", "own_length", "broad_sigma", *_OF_TRACERS),
    "low-resolution": ("amplitude", "alpha"),
    "thermal": ("amplitude", "temperature", "beta", "velocity"),
    "gravity": ("cell", *_OF_TRACERS),
}
OF_FOREST = "bias", "kaiser", "nonlinearity", "fwhm", "matter", *_CATALOGUES
OF_SEPARABLE = "kernel", "length", "length_along", "prior_sigma", "power", "window", "growth_rate"

_POSITIVE = (
    *("length", "length_along", "prior_sigma", "noise_scale", "own_length", "reference_redshift"),
    *("amplitude", "alpha", "temperature", "window", "growth_rate", "voxel", "smoothing", "tol"),
    *("cell", "galaxy_sigma", "galaxy_bias"),
)
_NOT_NEGATIVE = "kaiser", "nonlinearity", "fwhm", "own_sigma", "broad_sigma"


@dataclass(frozen=True, kw_only=True)
class MapOptions:
    """The options of :func:`make_map`, which are those of ``mfinv map``.

    Whatever is left as ``None`` is learned or estimated from the data. Lengths are in h⁻¹ Mpc.

    Parameters
    ----------
    model : {"linear", "low-resolution", "thermal", "gravity"}
        A map of flux contrast, or of the log density behind it, without or with thermal broadening;
        or the flux contrast, density, velocity and initial field under :class:`Gravity`.
    prior : {"forest", "separable"}
        By default the forest's, if the model is linear, the redshift is known, and no kernel,
        length or σ is given.
    reference_redshift : float
        For a survey without a sky, the redshift half-way along it.
    bias, kaiser, nonlinearity : float
        The bias, β and nonlinearity of the :class:`ForestPrior`.
    fwhm : float
        The spectrograph's resolution in km/s, under that prior. By default the files', and
        otherwise two pixels, but at most 200.
    kernel : {"gaussian", "exponential"}
        The shape of a separable prior's correlation.
    length, length_along, prior_sigma : float
        Those of the :class:`SeparablePrior`.
    fit_prior : bool
        Learn a separable prior's parameters too, and take any that are given only as a start.
    noise_scale, sigma_floor : float
        A factor on every pixel's σ, and before that a floor on it.
    own_sigma, own_length, broad_sigma : float
        The power that each sightline has to itself, as in :func:`fit_prior`.
    continuum_sigma : float or "free"
        The rms error of each continuum, in place of the survey's own; 0 takes it as exact. It
        applies to each term that the survey names, or else to an offset.
    mean_flux : float
        In place of the law of redshift.
    amplitude, alpha, temperature, beta : float
        Those of :class:`LowResolution` and :class:`Thermal`.
    velocity : {"strong", "floating"}
        Add a layer of velocities. The two differ only for the thermal model.
    power : callable or path-like
        The linear spectrum, for velocities under a :class:`PowerSpectrumPrior`.
    window, growth_rate : float
        A Gaussian smoothing of that spectrum, and f.
    decimal : {".", ","}
        The decimal mark of that file, if it is in doubt.
    matter : bool
        Add a layer of the linear density contrast in real space.
    keep_impossible : bool
        Keep the pixels that no absorption explains.
    robust, tol, checkpoint
        As for :func:`invert`.
    voxel : float
        By default half of the sightlines' separation, or of the separable prior's length.
    smoothing : float
        The sigma of a Gaussian by which every layer is smoothed. Errors are those of that map.
    errors : bool
        Add each layer's standard deviation.
    samples, rng : int
        Add so many constrained realisations from this seed, of any matter or density too.
    sample_posterior : bool
        Take the means, errors and samples from :func:`sample_posterior`, as gravity always does.
    chains, chain_steps : int
        Its ``n_chains`` and ``max_steps``.
    cell : float
        That of :class:`InitialConditions`.
    galaxies : path-like or astropy.table.Table
        A catalogue of galaxies or quasars to fit with the spectra, as :class:`Tracers`.
    use_sources : bool
        Fit the redshifts of the spectra's own sources in that way.
    galaxy_sigma, galaxy_bias : float
        The ``sigma`` and the ``bias`` of either. Without a bias, both are learned.
    tracers : Tracers
        Ready-made ones, in place of those four options.
    check : bool
        Leave out each fifth of the sightlines, and predict it from the rest. The map's settings
        then have ``check_gain``, ``check_scale`` and ``check_scale_error``, as in
        :func:`cross_validate`, and a scale far from 1 gets a warning. Of a large survey, only the
        most crowded part is checked.
    save : path-like
        Also save the fit, for :func:`load`.
    """

    model: str = "linear"
    prior: str | None = None
    reference_redshift: float | None = None
    bias: float | None = None
    kaiser: float | None = None
    nonlinearity: float | None = None
    fwhm: float | None = None
    kernel: str | None = None
    length: float | None = None
    length_along: float | None = None
    prior_sigma: float | None = None
    sigma_floor: float | None = None
    tol: float = 1e-4
    mean_flux: float | None = None
    amplitude: float | None = None
    alpha: float | None = None
    temperature: float | None = None
    beta: float | None = None
    noise_scale: float | None = None
    own_sigma: float | None = None
    own_length: float | None = None
    broad_sigma: float | None = None
    continuum_sigma: float | str | None = None
    velocity: str | None = None
    power: Any = None
    decimal: str | None = None
    growth_rate: float | None = None
    window: float | None = None
    matter: bool = False
    fit_prior: bool = False
    keep_impossible: bool = False
    robust: bool = False
    checkpoint: PathLike | None = None
    voxel: float | None = None
    smoothing: float | None = None
    errors: bool = False
    samples: int | None = None
    rng: int = 0
    save: PathLike | None = None
    sample_posterior: bool = False
    chains: int | None = None
    chain_steps: int | None = None
    cell: float | None = None
    galaxies: Any = None
    galaxy_sigma: float | None = None
    galaxy_bias: float | None = None
    use_sources: bool = False
    tracers: Tracers | None = None
    check: bool = False

    def __post_init__(self) -> None:
        choices = {"model": MODELS, "prior": PRIORS, "kernel": KERNELS, "velocity": _VELOCITIES}
        for name, known in choices.items():
            if getattr(self, name) is not None:
                one_of(getattr(self, name), option(name), known)
        for name in self._given(*_POSITIVE):
            positive(getattr(self, name), option(name))
        for name in self._given(*_NOT_NEGATIVE):
            non_negative(getattr(self, name), option(name))
        if self.sigma_floor:
            positive(self.sigma_floor, option("sigma_floor"))
        count(self.rng, option("rng"), 0)
        if self.samples is not None:
            count(self.samples, option("samples"))
        if self.continuum_sigma in ("free", "inf", math.inf):
            object.__setattr__(self, "continuum_sigma", "free")
        elif self.continuum_sigma is not None:
            non_negative(self.continuum_sigma, f"{option('continuum_sigma')}, unless it is free,")
        self._check_model()
        self._check_tracers()
        self._check_prior()

    def _check_model(self) -> None:
        for name in self._given(*dict.fromkeys(sum(MODELS.values(), ()))):
            if name not in MODELS[self.model]:
                owners = [option("model", model) for model in MODELS if name in MODELS[model]]
                raise InputError(f"{option(name)} belongs to {' or '.join(owners)}")
        for name in self._given("power", "window", "growth_rate"):
            if not self.velocity:
                owners = [option("velocity", kind) for kind in _VELOCITIES]
                raise InputError(f"{option(name)} belongs to {' or '.join(owners)}")
        for name in self._given("chains", "chain_steps"):
            count(getattr(self, name), option(name), 2)
            if not self._is_sampled:
                owners = [option("sample_posterior", True), option("model", "gravity")]
                raise InputError(f"{option(name)} belongs to {' or '.join(owners)}")

    def _check_tracers(self) -> None:
        catalogues = self._given(*_CATALOGUES)
        if len(catalogues) > 1:
            raise InputError(
                f"give {option(catalogues[0])} or {option(catalogues[1])}, not both: a map has one "
                "kind of tracer, with one bias"
            )
        # Gravity has always let galaxy_sigma stand alone.
        for name in self._given("galaxy_bias", *["galaxy_sigma"] * (self.model != "gravity")):
            if catalogues in ([], ["tracers"]):
                raise InputError(
                    f"{option(name)} belongs to {option('galaxies')} or {option('use_sources')}"
                )

    def _check_prior(self) -> None:
        if self.model == "gravity":
            for name in self._given("prior", "fit_prior", *OF_FOREST, *OF_SEPARABLE):
                if name not in ("fwhm", *_CATALOGUES):
                    raise InputError(
                        f"{option(name)} does not go with {option('model', 'gravity')}"
                    )
            return
        forest, separable = self._asks_for("forest"), self._asks_for("separable")
        if forest and separable:
            raise InputError(
                f"{forest} is for the forest's prior, which does not go with {separable}"
            )

    @property
    def _is_sampled(self) -> bool:
        return self.sample_posterior or self.model == "gravity"

    def _given(self, *names: str) -> list[str]:
        values = {name: getattr(self, name) for name in names}
        return [name for name, value in values.items() if value is not None and value is not False]

    def _asks_for(self, prior: str) -> str:
        """The first option that only this prior has, if any was given."""
        if self.prior == prior:
            return option("prior", prior)
        names = self._given(*(OF_FOREST if prior == "forest" else OF_SEPARABLE))
        if names:
            return option(names[0])
        return (
            option("model", self.model) if prior == "separable" and self.model != "linear" else ""
        )


def layers_of(options: MapOptions) -> dict[str, str]:
    """The field behind each mean layer of a map."""
    if options.model == "gravity":
        return {"mean": "delta"} | {name: name for name in ("density", VELOCITY, INITIAL)}
    asked = {VELOCITY: options.velocity, "matter": options.matter}
    return {"mean": DENSITY} | {name: name for name in asked if asked[name]}


def stacks_of(options: MapOptions) -> dict[str, str]:
    """The field behind each layer of samples. Those of matter give masses their errors."""
    names = {"mean": "samples", "matter": "matter_samples", "density": "density_samples"}
    fields = layers_of(options) if options.samples else {}
    return {names[layer]: field for layer, field in fields.items() if layer in names}


def rounded(value: float, digits: int = 2) -> float:
    """Few enough digits that the printed value, typed back in, gives the same map."""
    return float(f"{value:.{digits}g}")
