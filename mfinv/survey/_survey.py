"""The data: pixels along parallel sightlines."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    HUBBLE,
    LENGTH,
    Bools,
    Floats,
    Ints,
    as_floats,
    count,
    counted,
    finite_floats,
    flatten,
    frozen,
    is_list_of_rows,
    offsets_of,
    one_of,
    positive,
    row_of_each,
    storable,
)
from mfinv.errors import InputError

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame

QUANTITIES = ("flux", "delta", "optical_depth", "log_density")
# The optional arrays of a survey that have one row a sightline.
SIGHTLINE_EXTRAS = ("continuum_sigma", "fwhm", "source_redshift")


@storable
@dataclass(frozen=True, eq=False)
class GivenLayout:
    """The arrays' shape before masked pixels were dropped, so that others can be matched to it."""

    xy: Floats
    lengths: Ints
    z: Floats  # one row if all sightlines share it, else every row end to end
    rows: Ints  # which of the given rows each sightline is


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Usable pixels along parallel sightlines. Build one with :meth:`from_arrays` or ``read``.

    Pixels are stored sightline after sightline, each in order of rising ``z``: sightline ``i``
    owns ``offsets[i]:offsets[i + 1]`` of ``z``, ``values`` and ``sigma``. Every per-pixel result
    follows the same order. A survey never changes; its methods return new ones.

    Attributes
    ----------
    xy : ndarray, shape (n_sightlines, 2)
        Positions across the line of sight, in comoving h⁻¹ Mpc.
    offsets : ndarray, shape (n_sightlines + 1,)
        Where each sightline's pixels start, and where the last one's end.
    z, values, sigma : ndarray, shape (n_pixels,)
        Position along the line of sight, the measurement, and its standard deviation.
    quantity : {"flux", "delta", "optical_depth", "log_density"}
        What the values measure. ``"delta"`` is the flux over its mean, less 1.
    kms_per_mpc : float
        H(redshift) / (1 + redshift), in km/s per h⁻¹ Mpc.
    frame : SkyFrame or None
        How positions map back onto the sky, for a survey that came from there.
    notes : tuple of str
        What the reader found, chose and dropped.
    continuum_sigma : ndarray of shape (n_sightlines, n_terms), or None
        The rms error of each sightline's continuum: its mean, its slope, and so on. Infinity
        means that the term was not measured. Fits take it as a :class:`ContinuumNoise`.
    fwhm : ndarray of shape (n_sightlines,), or None
        The spectrograph's resolution in km/s, where the files state it, and otherwise NaN.
    source_redshift : ndarray of shape (n_sightlines,), or None
        The redshift of the quasar or galaxy behind each sightline, and NaN where it is unknown.

    Examples
    --------
    Two sightlines of three pixels, of which one is masked:

    >>> flux = [[0.9, 0.4, 0.8], [0.7, np.nan, 1.0]]
    >>> survey = mfinv.Survey.from_arrays([[0, 0], [3, 0]], [0, 1, 2], flux, sigma=0.1)
    >>> survey
    Survey(2 sightlines, 5 pixels of flux; z 0 to 2 Mpc/h)
    >>> survey.values[survey.pixels_of(1)]
    array([0.7, 1. ])
    """

    xy: Floats
    offsets: Ints
    z: Floats
    values: Floats
    sigma: Floats
    quantity: str = "flux"
    kms_per_mpc: float = 100.0
    frame: SkyFrame | None = None
    notes: tuple[str, ...] = ()
    _given: GivenLayout | None = None
    continuum_sigma: Floats | None = None
    fwhm: Floats | None = None
    source_redshift: Floats | None = None

    def __post_init__(self) -> None:
        one_of(self.quantity, "quantity", QUANTITIES)
        scale = positive(self.kms_per_mpc, "kms_per_mpc", HUBBLE)
        object.__setattr__(self, "kms_per_mpc", scale)
        for array in (self.xy, self.offsets, self.z, self.values, self.sigma):
            array.flags.writeable = False
        for name in SIGHTLINE_EXTRAS:
            rows = getattr(self, name)
            if rows is not None and len(rows) != len(self.xy):
                raise InputError(f"{name} has {len(rows)} rows for {len(self.xy)} sightlines")

    @classmethod
    def from_arrays(
        cls,
        xy: ArrayLike,
        z: Any,
        values: Any,
        sigma: Any,
        quantity: str = "flux",
        kms_per_mpc: float = 100.0,
        frame: SkyFrame | None = None,
    ) -> Survey:
        """Build a survey from one row of pixels a sightline.

        Parameters
        ----------
        xy : array_like, shape (L, 2)
            The sightlines' positions, in comoving h⁻¹ Mpc.
        z : array_like, shape (N,) or (L, N), or a list of L rows
            The pixels' positions along them, in any order and at any spacing.
        values : array_like, shape (L, N), or a list of L rows
            NaN marks a masked pixel.
        sigma : array_like
            Broadcasts to ``values``; shape ``(L, 1)`` gives one a sightline. NaN or infinity
            masks a pixel, and zero makes it exact.
        quantity, kms_per_mpc, frame : optional
            The survey's attributes of those names.
        """
        positions = np.atleast_2d(finite_floats(xy, "xy", LENGTH))
        if positions.ndim != 2 or positions.shape[1] != 2:
            raise InputError(f"xy must have shape (n_sightlines, 2), not {np.shape(xy)}")
        if is_list_of_rows(values):
            lengths = np.array([np.size(row) for row in values])
        else:
            values = np.atleast_2d(as_floats(values, "values"))
            if values.ndim != 2:
                raise InputError(f"values must have shape (n_sightlines, n), not {values.shape}")
            lengths = np.full(len(values), values.shape[1])
        if len(lengths) != len(positions):
            raise InputError(
                f"xy has shape {positions.shape}, so {len(positions)} sightlines, "
                f"but values has {len(lengths)} rows"
            )
        if not lengths.any():
            raise InputError("no usable pixel: values is empty")
        z = z if is_list_of_rows(z) else np.atleast_1d(as_floats(z, "z", LENGTH))
        shared_z = not is_list_of_rows(z) and np.ndim(z) < 2
        if shared_z and (lengths != np.size(z)).any():
            raise InputError(
                f"z has shape {np.shape(z)}, but values has a row of "
                f"{lengths[lengths != np.size(z)][0]} pixels"
            )
        flat_z = flatten(z, lengths, "z", LENGTH, exact=True)
        rows, offsets, pixel_z, values, sigma = _usable_in_order(
            row_of_each(offsets_of(lengths)),
            flat_z,
            flatten(values, lengths, "values"),
            flatten(sigma, lengths, "sigma"),
        )
        given = GivenLayout(
            frozen(positions), lengths, frozen(flat_z[: lengths[0]] if shared_z else flat_z), rows
        )
        return cls(
            positions[rows],
            offsets,
            pixel_z,
            values,
            sigma,
            quantity,
            kms_per_mpc,
            frame,
            (),
            given,
        )

    @classmethod
    def from_pixels(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike,
        values: ArrayLike,
        sigma: ArrayLike,
        quantity: str = "flux",
        kms_per_mpc: float = 100.0,
        frame: SkyFrame | None = None,
    ) -> Survey:
        """Build a survey from a table with one row a pixel, in any order.

        Pixels with equal ``x`` and ``y`` form a sightline; a scattered point is a sightline of
        one pixel. Masking is as in :meth:`from_arrays`.

        Parameters
        ----------
        x, y, z : array_like, shape (n_pixels,)
            The pixels' positions in comoving h⁻¹ Mpc, with ``z`` along the line of sight.
        values, sigma : array_like, shape (n_pixels,)
            The measurements and their standard deviations. One ``sigma`` may serve for all.
        quantity, kms_per_mpc, frame : optional
            The survey's attributes of those names.
        """
        measured = as_floats(values, "values")
        if measured.ndim != 1:
            raise InputError(f"values must have shape (n_pixels,), not {measured.shape}")
        columns = [
            finite_floats(x, "x", LENGTH),
            finite_floats(y, "y", LENGTH),
            as_floats(z, "z", LENGTH),
            as_floats(sigma, "sigma"),
        ]
        for name, column in zip(("x", "y", "z", "sigma"), columns, strict=True):
            if column.shape not in ((), measured.shape):
                raise InputError(f"{name} has shape {column.shape}, values {measured.shape}")
        xs, ys, zs, sigmas = (np.broadcast_to(column, measured.shape) for column in columns)
        positions, sightline = group_by_position(xs, ys)
        rows, offsets, zs, measured, sigmas = _usable_in_order(sightline, zs, measured, sigmas)
        return cls(positions[rows], offsets, zs, measured, sigmas, quantity, kms_per_mpc, frame)

    @property
    def n_sightlines(self) -> int:
        """The number of sightlines with a usable pixel."""
        return len(self.xy)

    @property
    def n_pixels(self) -> int:
        """The number of usable pixels."""
        return len(self.z)

    @property
    def sightline(self) -> Ints:
        """The sightline that each pixel lies on."""
        return row_of_each(self.offsets)

    @property
    def points(self) -> Floats:
        """The ``(n_pixels, 3)`` positions of the pixels."""
        return np.column_stack([self.xy[self.sightline], self.z])

    def pixels_of(self, sightline: int) -> slice:
        """The part of every per-pixel array that belongs to one sightline.

        Parameters
        ----------
        sightline : int
            Its index. A negative one counts from the end.
        """
        if not -self.n_sightlines <= sightline < self.n_sightlines:
            raise InputError(f"there is no sightline {sightline} among {self.n_sightlines}")
        index = sightline % self.n_sightlines
        return slice(int(self.offsets[index]), int(self.offsets[index + 1]))

    def select(self, sightlines: ArrayLike | slice) -> Survey:
        """Keep some sightlines, in the order that they have now.

        Parameters
        ----------
        sightlines : array_like or slice
            Their indices, or a boolean for each sightline.
        """
        chosen = np.zeros(self.n_sightlines, dtype=bool)
        try:
            chosen[sightlines if isinstance(sightlines, slice) else np.asarray(sightlines)] = True
        except IndexError as error:
            raise InputError(
                f"cannot select among {self.n_sightlines} sightlines: {error}"
            ) from None
        return self.where(np.repeat(chosen, np.diff(self.offsets)))

    def where(self, keep: Bools) -> Survey:
        """Keep some pixels, and the sightlines that still have one.

        Parameters
        ----------
        keep : ndarray of bool, shape (n_pixels,)
            True for each pixel that stays.
        """
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != self.z.shape:
            raise InputError(f"keep must be {self.n_pixels} booleans, one a pixel")
        return self._with_pixels(np.where(keep, self.values, np.nan), self.sigma)

    def with_values(
        self, values: Any = None, sigma: Any = None, quantity: str | None = None
    ) -> Survey:
        """The same pixels with other measurements. What is not given stays as it is.

        Parameters
        ----------
        values, sigma : float or array_like of shape (n_pixels,), optional
            The new values and their standard deviations. NaN drops a pixel.
        quantity : str, optional
            What the new values measure.
        """
        new_values = self.values if values is None else self._per_pixel(values, "values")
        new_sigma = self.sigma if sigma is None else self._per_pixel(sigma, "sigma")
        survey = self._with_pixels(new_values, new_sigma)
        return dataclasses.replace(survey, quantity=quantity or self.quantity)

    def with_sigma_floor(self, floor: float) -> Survey:
        """Raise every σ below ``floor`` to it, so that a few pixels cannot dominate a map.

        Parameters
        ----------
        floor : float
            The least standard deviation, in the units of the values.
        """
        return self.with_values(sigma=np.maximum(self.sigma, positive(floor, "the floor on sigma")))

    def with_continuum_sigma(self, sigma: ArrayLike | None, order: int = 0) -> Survey:
        """State the continuum's error, as for :class:`ContinuumNoise`.

        Parameters
        ----------
        sigma : array_like or None
            Its rms: one number, one a sightline, or one for each term of each sightline. ``None``
            makes the continuum exact.
        order : int
            The degree of the polynomial by which it may err: 0 for its mean, 1 for its slope too.
        """
        terms = None if sigma is None else continuum_terms(sigma, order, self.n_sightlines)
        return dataclasses.replace(self, continuum_sigma=terms)

    def with_notes(self, *notes: str) -> Survey:
        """Add lines to :attr:`notes`.

        Parameters
        ----------
        *notes : str
            One line each.
        """
        return dataclasses.replace(self, notes=self.notes + notes)

    def _per_pixel(self, value: Any, name: str) -> Floats:
        array = as_floats(value, name)
        if array.shape not in ((), self.z.shape):
            raise InputError(f"{name} has shape {array.shape}; there are {self.n_pixels} pixels")
        return np.broadcast_to(array, self.z.shape)

    def _with_pixels(self, values: Floats, sigma: Floats) -> Survey:
        if not self.n_pixels:  # an MPI rank's part may be empty
            return self
        rows, offsets, z, values, sigma = _usable_in_order(self.sightline, self.z, values, sigma)
        given = self._given and dataclasses.replace(self._given, rows=self._given.rows[rows])
        return dataclasses.replace(
            self,
            offsets=offsets,
            z=z,
            values=values,
            sigma=sigma,
            _given=given,
            **sightline_arrays(self, rows),
        )

    def __repr__(self) -> str:
        span = f"; z {self.z.min():g} to {self.z.max():g} Mpc/h" if self.n_pixels else ""
        sizes = f"{counted(self.n_sightlines, 'sightline')}, {counted(self.n_pixels, 'pixel')}"
        return f"Survey({sizes} of {self.quantity}{span})"


def sightline_arrays(survey: Survey, rows: Ints | slice = slice(None)) -> dict[str, Any]:
    """Some rows of each array that has one row a sightline, by name."""
    arrays = {name: getattr(survey, name) for name in ("xy", *SIGHTLINE_EXTRAS)}
    return {name: array[rows] for name, array in arrays.items() if array is not None}


def continuum_terms(sigma: ArrayLike, order: int, n_sightlines: int | None = None) -> Floats:
    """The rms of each term of each continuum, with one row if all sightlines share them."""
    n_terms, rms = count(order, "order", minimum=0) + 1, as_floats(sigma, "the continuum's sigma")
    if not (rms >= 0).all():
        raise InputError(f"the continuum's sigma must be 0 or more, not {rms[~(rms >= 0)].flat[0]}")
    rms = rms.reshape(-1, 1) if rms.ndim < 2 else rms
    n_rows = len(rms) if n_sightlines is None else n_sightlines
    if rms.ndim > 2 or len(rms) not in (1, n_rows) or rms.shape[1] not in (1, n_terms):
        raise InputError(
            f"the continuum's sigma has shape {np.shape(sigma)}: give one number, one for each of "
            f"the {n_rows} sightlines, or an array of shape ({n_rows}, {n_terms})"
        )
    terms: Floats = frozen(np.broadcast_to(rms, (n_rows, n_terms)))
    return terms


def group_by_position(x: Floats, y: Floats) -> tuple[Floats, Ints]:
    """The distinct ``(x, y)``, sorted, and which of them each pixel has."""
    # Files keep a sightline's pixels together, so sorting one pixel of each run is enough.
    starts_run = np.ones(len(x), dtype=bool)
    starts_run[1:] = (x[1:] != x[:-1]) | (y[1:] != y[:-1])
    distinct, of_run = np.unique(x[starts_run] + 1j * y[starts_run], return_inverse=True)
    return np.column_stack([distinct.real, distinct.imag]), of_run[np.cumsum(starts_run) - 1]


def _usable_in_order(
    sightline: Ints, z: Floats, values: Floats, sigma: Floats
) -> tuple[Ints, Any, Any, Any, Any]:
    """Drop masked pixels and sort the rest: the rows kept, their offsets, z, values and sigma."""
    usable = ~(np.isnan(values) | np.isnan(sigma) | np.isposinf(sigma))
    if not usable.any():
        raise InputError(
            f"no usable pixel: all {len(values):,} are masked, cut or of infinite sigma"
        )
    for bad, fault, column in (
        (sigma < 0, "sigma must not be negative", sigma),
        (np.isinf(values), "values must be finite, or NaN where masked", values),
        (~np.isfinite(z), "z must be finite", z),
    ):
        bad &= usable
        if bad.any():
            first = bad.argmax()
            raise InputError(f"{fault}, but is {column[first]:g} on sightline {sightline[first]}")
    sightline, z, values, sigma = sightline[usable], z[usable], values[usable], sigma[usable]
    same = sightline[1:] == sightline[:-1]
    if (same & (z[1:] < z[:-1])).any():
        order = np.lexsort((z, sightline))
    elif (sightline[1:] < sightline[:-1]).any():
        order = np.argsort(sightline, kind="stable")
        # A sightline may come in several runs, each sorted but not one after the other.
        if (np.diff(z[order])[np.diff(sightline[order]) == 0] < 0).any():
            order = np.lexsort((z, sightline))
    else:
        order = None
    if order is not None:
        z, values, sigma = z[order], values[order], sigma[order]
    lengths = np.bincount(sightline)
    rows = np.flatnonzero(lengths)
    return rows, offsets_of(lengths[rows]), z, values, sigma
