"""What a user may say about a map."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mfinv._support import PathLike, count, non_negative, one_of, positive
from mfinv.errors import InputError
from mfinv.kernels import Exponential, Gaussian, Kernel

KERNELS: dict[str, Callable[[float], Kernel]] = {"gaussian": Gaussian, "exponential": Exponential}
PRIORS = "forest", "separable"
# Each model, with the options that only some models have.
MODELS = {
    "linear": ("velocity", "own_sigma", "own_length", "broad_sigma"),
    "low-resolution": ("amplitude", "alpha"),
    "thermal": ("amplitude", "temperature", "beta", "velocity"),
    "gravity": ("cell", "galaxies", "galaxy_sigma"),
}
OF_FOREST = "bias", "kaiser", "nonlinearity", "fwhm", "matter"
OF_SEPARABLE = "kernel", "length", "length_along", "prior_sigma", "power", "window", "growth_rate"

_FLAGS = {"prior": "prior_kind", "smoothing": "smooth_map", "velocity": "fit_velocity"}
_POSITIVE = (
    *("length", "length_along", "prior_sigma", "noise_scale", "own_length", "reference_redshift"),
    *("amplitude", "alpha", "temperature", "window", "growth_rate", "voxel", "smoothing", "tol"),
    *("cell", "galaxy_sigma"),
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
    window, growth_rate : float
        The linear spectrum, a smoothing and f, for velocities under a :class:`PowerSpectrumPrior`.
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
    galaxy_sigma : float
        A catalogue for gravity to fit with the spectra, and the error of its redshifts in km/s.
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

    def __post_init__(self) -> None:
        named = {"model": MODELS, "prior": PRIORS, "kernel": KERNELS}
        for name, known in (named | {"velocity": ("strong", "floating")}).items():
            if (value := getattr(self, name)) is not None:
                one_of(value, flag(name), known)
        for name in self._given(*_POSITIVE, *_NOT_NEGATIVE):
            (positive if name in _POSITIVE else non_negative)(getattr(self, name), flag(name))
        if self.sigma_floor:
            positive(self.sigma_floor, "--sigma-floor")
        count(self.rng, "--rng", 0)
        if self.samples is not None:
            count(self.samples, "--samples")
        if self.continuum_sigma in ("free", "inf", math.inf):
            object.__setattr__(self, "continuum_sigma", "free")
        elif self.continuum_sigma is not None:
            non_negative(self.continuum_sigma, "--continuum-sigma, unless it is free,")
        self._check_together()

    def _check_together(self) -> None:
        for name in self._given(*dict.fromkeys(sum(MODELS.values(), ()))):
            if name not in MODELS[self.model]:
                owners = [model for model, names in MODELS.items() if name in names]
                raise InputError(f"{flag(name)} belongs to --model {' or '.join(owners)}")
        for name in self._given("power", "window", "growth_rate"):
            if not self.velocity:
                raise InputError(
                    f"{flag(name)} belongs to --fit-velocity strong or --fit-velocity floating"
                )
        for name in self._given("chains", "chain_steps"):
            count(getattr(self, name), flag(name), 2)
            if not self._is_sampled:
                raise InputError(f"{flag(name)} belongs to --sample-posterior or --model gravity")
        if self.model == "gravity":
            for name in self._given("prior", "fit_prior", *OF_FOREST, *OF_SEPARABLE):
                if name != "fwhm":
                    raise InputError(f"{flag(name)} does not go with --model gravity")
        elif (ours := self._asks_for("forest")) and (others := self._asks_for("separable")):
            raise InputError(f"{ours} is for the forest's prior, which does not go with {others}")

    @property
    def _is_sampled(self) -> bool:
        return self.sample_posterior or self.model == "gravity"

    def _given(self, *names: str) -> list[str]:
        values = {name: getattr(self, name) for name in names}
        return [name for name, value in values.items() if value is not None and value is not False]

    def _asks_for(self, prior: str) -> str:
        """The first option that only this prior has, if any was given."""
        flags = [f"--prior-kind {prior}"] * (self.prior == prior)
        flags += map(flag, self._given(*(OF_FOREST if prior == "forest" else OF_SEPARABLE)))
        flags += [f"--model {self.model}"] * (prior == "separable" and self.model != "linear")
        return next(iter(flags), "")

    def _with(self, **changes: Any) -> "MapOptions":
        return dataclasses.replace(self, **changes)


def flag(name: str) -> str:
    """An option's name on the command line."""
    return f"--{_FLAGS.get(name, name).replace('_', '-')}"
