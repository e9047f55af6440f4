"""From RA, Dec and redshift to comoving positions, and back."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, finite_floats, frozen, one_of, positive, storable
from mfinv.cosmology import (
    DEFAULT_OMEGA_M as DEFAULT_OMEGA_M,
    SPEED_OF_LIGHT as SPEED_OF_LIGHT,
    expansion,
)
from mfinv.errors import InputError

__all__ = ["LYMAN_ALPHA", "SkyFrame"]

LYMAN_ALPHA = 1215.67  # Å, in vacuum
LYMAN_BETA = 1025.72
MAX_REDSHIFT = 20.0

# A FITS WCS is singular if centred on a pole, or on the equator and turned. Centres keep clear.
SINGULAR_MARGIN = 0.01  # degrees

_HUBBLE_DISTANCE = SPEED_OF_LIGHT / 100  # h⁻¹ Mpc
_TABLE_ROWS = 4097  # linear interpolation is then good to 0.001 h⁻¹ Mpc


@storable
@dataclass(frozen=True, eq=False, repr=False)
class SkyFrame:
    """How a survey's ``x, y, z`` lie on the sky. Build one with :meth:`around`.

    ``x`` and ``y`` are longitude and latitude about the field's centre, as arcs on the sphere at
    the reference redshift: an oblique plate carrée, which a FITS header describes exactly.
    Separations across the line of sight are chords of that sphere (:meth:`embed`), so they do
    not suffer from the projection, however wide the field.

    Parameters
    ----------
    ra, dec : float or None
        The centre, where ``x = y = 0``, in degrees. None for a spectrum of unknown position.
    angle : float
        The direction of the ``x`` axis at the centre, in degrees from east toward north.
    reference_redshift : float
        Where ``radius`` and ``kms_per_mpc`` are taken.
    radius : float
        The transverse comoving distance, in h⁻¹ Mpc.
    kms_per_mpc : float
        H(redshift) / (1 + redshift), in km/s per h⁻¹ Mpc.
    line_of_sight : {"distance", "velocity"}
        ``z`` is the comoving distance from us, or ``c ln(λ / λ_reference) / kms_per_mpc``, which
        keeps the velocity between two pixels exact along the whole of one spectrum.
    cosmology : str
        A description of the cosmology.
    redshifts, distances : ndarray
        Its table of comoving distance.

    Examples
    --------
    >>> frame = mfinv.SkyFrame.around([150.0, 150.2], [2.0, 2.2], reference_redshift=2.3)
    >>> point = frame.from_sky(150.2, 2.2, redshift=2.4)
    >>> frame.to_sky(point).round(3).tolist()
    [150.2, 2.2, 2.4]
    """

    ra: float | None
    dec: float | None
    angle: float
    reference_redshift: float
    radius: float
    kms_per_mpc: float
    line_of_sight: str
    cosmology: str
    redshifts: Floats
    distances: Floats

    def __post_init__(self) -> None:
        one_of(self.line_of_sight, "line_of_sight", ("distance", "velocity"))
        object.__setattr__(self, "redshifts", frozen(self.redshifts))
        object.__setattr__(self, "distances", frozen(self.distances))

    @classmethod
    def around(
        cls,
        ra: ArrayLike | None,
        dec: ArrayLike | None,
        reference_redshift: float,
        cosmology: Any = None,
        line_of_sight: str = "distance",
    ) -> SkyFrame:
        """Centre a frame on some directions, with ``x`` to the east or along a stripe.

        Parameters
        ----------
        ra, dec : array_like or None
            In degrees.
        reference_redshift : float
            Where angles become lengths.
        cosmology : astropy cosmology, str or float, optional
            An astropy cosmology, the name of one (``"Planck18"``), or Ω_m of a flat ΛCDM.
            The default is flat with Ω_m = 0.31.
        line_of_sight : {"distance", "velocity"}
            What ``z`` measures: see the class.
        """
        reference = positive(reference_redshift, "the reference redshift")
        _within(np.array(reference), 0, MAX_REDSHIFT, "the reference redshift")
        steps = np.linspace(0, np.log1p(MAX_REDSHIFT), 2 * _TABLE_ROWS - 1)
        description, curvature, hubble = expansion(cosmology, np.expm1(steps))
        slope = _HUBBLE_DISTANCE * np.exp(steps) / hubble
        simpson = (slope[:-2:2] + 4 * slope[1::2] + slope[2::2]) * steps[1] / 3
        redshifts, distances = np.expm1(steps[::2]), np.append(0.0, np.cumsum(simpson))
        distance = np.interp(reference, redshifts, distances)
        bend = np.sqrt(complex(-curvature)) * distance / _HUBBLE_DISTANCE
        frame = cls(
            ra=None,
            dec=None,
            angle=0.0,
            reference_redshift=reference,
            radius=float(distance * np.sinc(bend / np.pi).real),
            kms_per_mpc=float(SPEED_OF_LIGHT / np.interp(np.log1p(reference), steps, slope)),
            line_of_sight=line_of_sight,
            cosmology=description,
            redshifts=redshifts,
            distances=distances,
        )
        if ra is None and dec is None:
            return frame
        return frame._facing(_directions(ra, dec).reshape(-1, 3))

    def xy(self, ra: ArrayLike, dec: ArrayLike) -> Floats:
        """The ``(..., 2)`` positions of directions given in degrees.

        Parameters
        ----------
        ra, dec : array_like
            In degrees.
        """
        return self.radius * _angles(_directions(ra, dec) @ self._axes.T)

    def ra_dec(self, xy: ArrayLike) -> Floats:
        """The ``(..., 2)`` RA and Dec, in degrees, of positions ``xy``.

        Parameters
        ----------
        xy : array_like, shape (..., 2)
            Positions across the line of sight, in h⁻¹ Mpc.
        """
        angles = np.degrees(_angles(self.embed(xy) @ self._axes))
        angles[..., 0] %= 360
        return angles

    def z(self, redshift: ArrayLike) -> Floats:
        """The positions along the line of sight of Lyman-α absorption at ``redshift``.

        Parameters
        ----------
        redshift : array_like
            From 0 to 20.
        """
        redshifts = _within(finite_floats(redshift, "redshift"), 0, MAX_REDSHIFT, "redshift")
        if self.line_of_sight == "distance":
            return np.asarray(np.interp(redshifts, self.redshifts, self.distances))
        stretch = (1 + redshifts) / (1 + self.reference_redshift)
        return np.asarray(SPEED_OF_LIGHT * np.log(stretch) / self.kms_per_mpc)

    def redshift(self, z: ArrayLike) -> Floats:
        """The redshifts of positions along the line of sight.

        Parameters
        ----------
        z : array_like
            In h⁻¹ Mpc.
        """
        depth = finite_floats(z, "z", LENGTH)
        if self.line_of_sight == "distance":
            _within(depth, 0, self.distances[-1], "z, the comoving distance,")
            return np.asarray(np.interp(depth, self.distances, self.redshifts))
        stretch = np.exp(depth * self.kms_per_mpc / SPEED_OF_LIGHT)
        return np.asarray((1 + self.reference_redshift) * stretch - 1)

    def wavelength(self, z: ArrayLike) -> Floats:
        """The observed wavelengths, in Å, of Lyman-α absorption at positions ``z``.

        Parameters
        ----------
        z : array_like
            In h⁻¹ Mpc.
        """
        return LYMAN_ALPHA * (1 + self.redshift(z))

    def from_sky(self, ra: ArrayLike, dec: ArrayLike, redshift: ArrayLike) -> Floats:
        """The ``(..., 3)`` points ``x, y, z`` at RA and Dec (degrees) and redshift.

        Parameters
        ----------
        ra, dec : array_like
            In degrees.
        redshift : array_like
            From 0 to 20.
        """
        return _beside(self.xy(ra, dec), self.z(redshift))

    def to_sky(self, points: ArrayLike) -> Floats:
        """The ``(..., 3)`` RA, Dec (degrees) and redshift of points ``x, y, z``.

        Parameters
        ----------
        points : array_like, shape (..., 3)
            In h⁻¹ Mpc.
        """
        xyz = _positions(points, "points", 3)
        return _beside(self.ra_dec(xyz[..., :2]), self.redshift(xyz[..., 2]))

    def embed(self, xy: ArrayLike) -> Floats:
        """Cartesian ``(..., 3)`` positions on the sphere, whose distances are the separations.

        Parameters
        ----------
        xy : array_like, shape (..., 2)
            Positions across the line of sight, in h⁻¹ Mpc.
        """
        angles = _positions(xy, "xy", 2) / self.radius
        return self.radius * _unit_vectors(angles[..., 0], angles[..., 1])

    @property
    def _axes(self) -> Floats:
        """Three rows: the directions of the centre, and of ``x`` and ``y`` there."""
        if self.ra is None or self.dec is None:
            raise InputError("this frame has no position on the sky: its spectrum came without one")
        ra, dec, angle = np.radians([self.ra, self.dec, self.angle])
        east, north = _unit_vectors(ra + np.pi / 2, 0.0), _unit_vectors(ra, dec + np.pi / 2)
        cos, sin = np.cos(angle), np.sin(angle)
        return np.array(
            [_unit_vectors(ra, dec), cos * east + sin * north, cos * north - sin * east]
        )

    def _facing(self, directions: Floats) -> SkyFrame:
        if not len(directions):
            raise InputError("ra and dec are empty")
        middle = directions.mean(axis=0)
        if np.linalg.norm(middle) < 1e-6:  # evenly all round the sky
            middle = directions[0]
        ra, dec = np.degrees(_angles(middle)).round(4).tolist()
        dec = math.copysign(min(abs(dec), 90 - SINGULAR_MARGIN), dec)
        upright = dataclasses.replace(self, ra=round(ra % 360, 4), dec=dec + 0.0)
        offsets = directions @ upright._axes[1:].T
        (xx, xy), (_, yy) = offsets.T @ offsets
        angle = round(float(np.degrees(np.arctan2(2 * xy, xx - yy))) / 2, 2)
        off_equator = math.copysign(max(abs(dec), SINGULAR_MARGIN), dec)
        turned = dataclasses.replace(upright, angle=angle, dec=off_equator)
        _, height = np.degrees(np.ptp(_angles(directions @ upright._axes.T), axis=0))
        length, width = np.degrees(np.ptp(_angles(directions @ turned._axes.T), axis=0))
        # North stays up, unless turning a stripe saves most of its map's empty corners.
        return turned if length > max(2, 2 * width) and height > 2 * width + 1e-3 else upright

    def __repr__(self) -> str:
        centre = "" if self.ra is None else f"RA {self.ra:g}°, Dec {self.dec:g}°, "
        turn = f"x turned {self.angle:g}° from east, " if self.angle else ""
        return f"SkyFrame({centre}{turn}redshift {self.reference_redshift:.4g}; {self.cosmology})"


def _directions(ra: Any, dec: Any) -> Floats:
    longitude = finite_floats(ra, "ra", "deg")
    latitude = _within(finite_floats(dec, "dec", "deg"), -90, 90, "dec")
    try:
        np.broadcast_shapes(longitude.shape, latitude.shape)
    except ValueError:
        raise InputError(f"ra has shape {longitude.shape}, but dec {latitude.shape}") from None
    return _unit_vectors(np.radians(longitude), np.radians(latitude))


def _unit_vectors(longitude: Any, latitude: Any) -> Floats:
    ring = np.cos(latitude)
    parts = ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _angles(vectors: Floats) -> Floats:
    a, b, c = np.moveaxis(vectors, -1, 0)
    return np.stack([np.arctan2(b, a), np.arctan2(c, np.hypot(a, b))], axis=-1)


def _beside(pairs: Floats, third: Floats) -> Floats:
    return np.stack(np.broadcast_arrays(pairs[..., 0], pairs[..., 1], third), axis=-1)


def _positions(value: ArrayLike, name: str, width: int) -> Floats:
    positions = finite_floats(value, name, LENGTH)
    if positions.shape[-1:] != (width,):
        raise InputError(f"{name} must have shape (n, {width}), not {positions.shape}")
    return positions


def _within(values: Floats, low: float, high: float, name: str) -> Floats:
    outside = (values < low) | (values > high)
    if outside.any():
        raise InputError(f"{name} must lie from {low:g} to {high:g}, not {values[outside][0]:g}")
    return values
