"""Carry a sample of a survey's volume on to today."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, Seed, finite_floats, non_negative, positive
from mfinv.cosmology import Universe, universe_or_default
from mfinv.errors import InputError
from mfinv.inference import Ensemble, Targets, Where, problem_of
from mfinv.mesh import Mesh, assign, interpolate
from mfinv.priors import INITIAL, InitialConditions
from mfinv.simulate._grow import DEFAULT_STEPS, evolve

_CRITICAL_DENSITY = 2.775e11  # h⁻¹ solar masses per (h⁻¹ Mpc)³


@dataclass(frozen=True, eq=False, repr=False)
class Future:
    """The matter of one sample, as observed and later, in the survey's own coordinates.

    Attributes
    ----------
    before, after : ndarray, shape (n, 3)
        Each particle's position in real space at the survey's redshift, and at ``redshift``.
    redshift : float
        The later one.
    particle_mass : float
        In h⁻¹ solar masses.
    """

    before: Floats
    after: Floats
    redshift: float
    particle_mass: float
    _mesh: Mesh
    _origin: Floats

    def density(self, where: Where) -> Floats:
        """ρ/ρ̄ at ``redshift``. The volume repeats.

        Parameters
        ----------
        where : Grid, Lines, or array_like of shape (n, 3)
            The places at which it is wanted.
        """
        targets, mesh = Targets(where, None, 5), self._mesh
        counts = assign(mesh, self.after - self._origin, offset=0.5)
        places = (targets.points - self._origin) / mesh.cell - 0.5
        return interpolate(counts, places).reshape(targets.shape)

    def follow(self, centre: ArrayLike, radius: float) -> Floats:
        """Where the particles end that lay within a sphere when observed.

        Parameters
        ----------
        centre : array_like, shape (3,)
            The sphere's x, y and z, in h⁻¹ Mpc.
        radius : float
            Its radius, in the same unit.
        """
        point = finite_floats(centre, "centre", LENGTH)
        if point.shape != (3,):
            raise InputError(f"centre must be one point x, y, z, not of shape {point.shape}")
        distance = np.linalg.norm(self.before - point, axis=1)
        return np.compress(distance < positive(radius, "radius", LENGTH), self.after, axis=0)

    def __repr__(self) -> str:
        return f"Future({len(self.after):,} particles at redshift {self.redshift:g})"


def evolve_sample(
    ensemble: Ensemble,
    redshift: float = 0.0,
    rng: Seed = None,
    *,
    universe: Universe | None = None,
    n_steps: int = DEFAULT_STEPS,
) -> Future:
    """Simulate one sample's initial field with a particle mesh, to see what its structures become.

    Parameters
    ----------
    ensemble : Ensemble
        Sampled under :class:`mfinv.Gravity`.
    redshift : float
        Where the simulation ends.
    rng : int or numpy.random.Generator, optional
        Picks the draw that ``ensemble.sample(where, rng=rng)`` does.
    universe : Universe, optional
        For the expansion and the growth. By default Planck 2018, as for the prior.
    n_steps : int
        As for :func:`particle_mesh`.
    """
    volume = problem_of(ensemble).volume if isinstance(ensemble, Ensemble) else None
    if volume is None or not isinstance(ensemble.prior, InitialConditions):
        raise InputError("evolve_sample needs what sample_posterior returns for mfinv.Gravity")
    prior = ensemble.prior
    redshift, sites = non_negative(redshift, "redshift"), volume.sites
    universe = Universe("Planck18") if universe is None else universe_or_default(universe)
    mesh = Mesh(sites.shape, np.multiply(sites.shape, prior.cell))
    observed = ensemble.sample(sites, rng=rng, field=INITIAL)
    origin = np.array([sites.x[0], sites.y[0], sites.z[0]]) - prior.cell / 2
    start = Targets(sites, None).points

    def positions_at(when: float) -> Floats:
        contrast = observed * universe.growth_factor(when) / universe.growth_factor(prior.redshift)
        particles = evolve(
            mesh.shape,
            mesh.size,
            when,
            universe=universe,
            n_steps=n_steps,
            linear_contrast=contrast,
        )
        # Unwrapped, so that no structure is cut in two at a face.
        moved, size = particles.positions + origin - start, np.array(mesh.size)
        return np.asarray(start + moved - size * np.round(moved / size))

    mass = _CRITICAL_DENSITY * universe.omega_matter * prior.cell**3
    return Future(
        positions_at(prior.redshift), positions_at(redshift), redshift, mass, mesh, origin
    )
