"""The model as users meet it."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

from mfinv._support import (
    LENGTH,
    VELOCITY,
    Floats,
    finite_floats,
    frozen,
    number,
    positive,
    storable,
)
from mfinv.errors import InputError
from mfinv.models._base import ForwardModel
from mfinv.models._instrument import Instrument, check_instrument
from mfinv.models._protocol import Forward, Needs
from mfinv.models._volume import Volume
from mfinv.models.gravity._sightlines import Galaxies, Sightlines, grid_around, tracers_within
from mfinv.models.gravity._volume import MovingVolume
from mfinv.priors import INITIAL, InitialConditions, Prior
from mfinv.survey import Survey, Tracers, ends_of, usable_tracers


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Gravity(ForwardModel):
    """Matter falls from its initial field into sheets and filaments, and absorbs where it lands.

    Give it to :func:`mfinv.sample_posterior` with the prior :class:`mfinv.InitialConditions`. The
    fields are ``"delta"`` (flux contrast), ``"density"`` (ρ/ρ̄ in real space), ``"velocity"``
    (km/s along the line of sight, less its mean over the survey) and ``"initial"``.

    Parameters
    ----------
    instrument : Instrument, optional
        It blurs the spectra.
    mean_flux : float, optional
        That at the prior's redshift, to which δ is relative. By default it follows Becker et al.
        (2013), as does its change along a survey that knows its redshifts.
    tracers : Tracers, optional
        Galaxies or quasars, as a second kind of data. Those beyond the survey's extent are left
        out, as ``ensemble.model.tracers.notes`` says. Their ``sigma`` and ``offset`` are taken as
        given, and their bias is the same at every depth.
    galaxies : array_like, shape (n, 3), optional
        In place of ``tracers``, only the observed ``x, y, z`` of galaxies.
    galaxy_sigma : float
        The error of the redshifts of ``galaxies``, their own motions included, in km/s.

    Notes
    -----
    One particle a cell moves by Zel'dovich's approximation, and is counted in redshift space to
    give the density ρ_s. The flux is ``exp(−A (ρ_s + floor)^exponent)``. That law, the strength of
    redshift distortion, the scatter that the grid cannot resolve, the scale of the noise and the
    galaxies' bias are all inferred: see ``ensemble.parameters``.
    """

    instrument: Instrument | None = None
    mean_flux: float | None = None
    _: KW_ONLY
    galaxies: Any = None
    galaxy_sigma: float = 300.0
    tracers: Tracers | None = None

    def __post_init__(self) -> None:
        check_instrument(self.instrument)
        vars(self).update(galaxy_sigma=positive(self.galaxy_sigma, "galaxy_sigma", VELOCITY))
        if self.mean_flux is not None:
            flux = number(self.mean_flux, "mean_flux")
            vars(self).update(mean_flux=flux)
            if not 0.05 <= flux <= 0.99:
                raise InputError(f"mean_flux must lie between 0.05 and 0.99, not {flux:g}")
        if self.tracers is not None and not isinstance(self.tracers, Tracers):
            raise InputError(f"tracers must be an mfinv.Tracers, not {self.tracers!r:.60}")
        if self.galaxies is not None:
            if self.tracers is not None:
                raise InputError("give Gravity tracers or galaxies, not both")
            points = finite_floats(self.galaxies, "galaxies", LENGTH)
            if points.shape[1:] != (3,):
                raise InputError(f"galaxies must have shape (n, 3), not {points.shape}")
            vars(self).update(galaxies=frozen(points))

    def with_tracers(self, tracers: Tracers) -> Self:
        """The same model, with a catalogue as a second kind of data.

        Parameters
        ----------
        tracers : Tracers
            The model must not hold any yet.
        """
        if self.tracers is not None or self.galaxies is not None:
            raise InputError("this Gravity already has tracers: give them only once")
        return replace(self, tracers=tracers)

    def attached(self, survey: Survey) -> Self:
        if self.tracers is None:
            return self
        usable = usable_tracers(self.tracers, ends_of(survey))
        return replace(self, tracers=tracers_within(usable, survey))

    def needs(self, survey: Survey) -> Needs:
        if survey.quantity not in ("flux", "delta"):
            raise InputError(
                f"Gravity predicts flux or delta, but the survey's quantity is {survey.quantity}"
            )
        return Needs(fields=(INITIAL,))

    def bind(self, survey: Survey, nodes: Floats) -> Forward:
        raise InputError(
            "Gravity moves a whole volume, and cannot start from gas on the sightlines: use "
            "LowResolution or Thermal"
        )

    def volume(self, survey: Survey, prior: Prior) -> Volume:
        if not isinstance(prior, InitialConditions):
            raise InputError(
                f"Gravity needs the prior mfinv.InitialConditions, not {type(prior).__name__}"
            )
        self.needs(survey)
        grid = grid_around(survey, prior, self.instrument)
        tracers = self.tracers
        if self.galaxies is not None:
            tracers = Tracers(self.galaxies, self.galaxy_sigma)
        galaxies = None if tracers is None else Galaxies(tracers, survey, grid, prior)
        sightlines = Sightlines(survey, grid, self.instrument)
        return MovingVolume(survey, prior, grid, sightlines, self.mean_flux, galaxies)

    def __repr__(self) -> str:
        galaxies = "" if self.galaxies is None else f", galaxies=<{len(self.galaxies):,} points>"
        galaxies += "" if self.tracers is None else f", tracers={self.tracers}"
        return f"Gravity(instrument={self.instrument}, mean_flux={self.mean_flux}{galaxies})"
