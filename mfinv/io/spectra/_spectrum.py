"""One source's spectrum, and how its echelle orders or detector segments become one."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import VELOCITY, Floats, Ints, as_floats, finite_floats, frozen
from mfinv.errors import InputError
from mfinv.io.formats import ANGSTROM, Log

_SAME_RANGE = 0.9  # the overlap beyond which two rows are two spectra, not neighbouring orders
_DISCORD = 4.0  # the reduced χ² of the overlaps, beyond which the orders' flux scales differ


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """A spectrum in order of rising wavelength. ``mfinv.read`` turns it into a survey.

    Attributes
    ----------
    wavelength : ndarray
        Observed, in vacuum, in Å.
    flux : ndarray
        Not divided by the continuum, unless there is none.
    sigma : ndarray or None
        The error of the flux. Zero, negative and non-finite values mark bad pixels.
    continuum : ndarray or None
        The flux that the source would have without absorption.
    unit : str
        The unit of the flux, if it is known.
    name : str
        What messages call the spectrum.
    notes : tuple of str
        What the reader chose.
    fwhm : ndarray or None
        The spectrograph's resolution at each pixel in km/s, and NaN where it is unknown.
    quasar_redshift : float or None
        The source's, if the file states it. ``mfinv.read`` then keeps only the forest.
    """

    wavelength: Floats
    flux: Floats
    sigma: Floats | None = None
    continuum: Floats | None = None
    unit: str = ""
    name: str = "the spectrum"
    notes: tuple[str, ...] = ()
    fwhm: Floats | None = None
    quasar_redshift: float | None = None

    def __post_init__(self) -> None:
        wavelength = finite_floats(self.wavelength, f"{self.name}: the wavelength", ANGSTROM)
        if wavelength.ndim != 1 or not wavelength.size or wavelength.min() <= 0:
            raise InputError(f"{self.name}: the wavelengths must be one row of positive numbers")
        order = np.argsort(wavelength, kind="stable")
        object.__setattr__(self, "wavelength", frozen(wavelength[order]))
        object.__setattr__(self, "unit", str(getattr(self.flux, "unit", None) or self.unit))
        units = dict.fromkeys(("flux", "sigma", "continuum"), self.unit) | {"fwhm": VELOCITY}
        for field, unit in units.items():
            given = getattr(self, field)
            if given is None:
                continue
            values = as_floats(given, f"{self.name}: the {field}", unit)
            if values.shape not in ((), wavelength.shape):
                raise InputError(
                    f"{self.name}: the {field} has shape {values.shape}, "
                    f"but there are {len(wavelength)} wavelengths"
                )
            object.__setattr__(self, field, frozen(np.broadcast_to(values, order.shape)[order]))

    def __repr__(self) -> str:
        has = [name for name in ("sigma", "continuum") if getattr(self, name) is not None]
        return (
            f"Spectrum({len(self.flux):,} pixels, {self.wavelength[0]:.1f} to "
            f"{self.wavelength[-1]:.1f} Å; {', '.join(['flux', *has])})"
        )


def sigma_of(spectrum: Spectrum) -> Floats:
    """The error of the flux, which the spectrum must have."""
    if spectrum.sigma is None:
        raise InputError(
            f"{spectrum.name}: it has no error for its flux; give a second file with the option "
            "'error', or name the column with the option 'columns'"
        )
    return spectrum.sigma


def merged(orders: Sequence[Spectrum], is_one_source: bool, log: Log) -> Spectrum:
    """Join the orders, and average them where they overlap.

    A pixel joins the one nearest to it and is not interpolated, so errors stay independent.
    """
    if len(orders) == 1:
        return orders[0]
    orders = sorted(orders, key=lambda order: order.wavelength[0])
    if not is_one_source and any(_have_one_range(*pair) for pair in itertools.pairwise(orders)):
        raise InputError(
            f"{orders[0].name}: it holds {len(orders)} spectra, of which some cover the same "
            "wavelengths; keep one a file, or choose one with the option 'extension'"
        )
    arrays = {
        name: np.concatenate([getattr(order, name) for order in orders])
        for name in ("wavelength", "flux", "sigma", "continuum", "fwhm")
        if getattr(orders[0], name) is not None
    }
    bins = _bins([order.wavelength for order in orders])
    flux, sigma = arrays["flux"], arrays.get("sigma", np.ones(len(bins)))
    continuum = arrays.get("continuum", np.ones(len(bins)))
    is_good = np.isfinite(flux + sigma + continuum) & (sigma > 0) & (continuum > 0)
    # These weights make the mean flux over the mean continuum the best estimate of their ratio.
    weight = np.zeros(len(bins))
    weight[is_good] = continuum[is_good] / sigma[is_good] ** 2
    # Where every order is bad, the first one's pixel is kept as it is.
    first = np.unique(bins, return_index=True)[1]
    weight[first[np.bincount(bins, is_good) == 0]] = 1
    used = np.flatnonzero(weight)
    share = weight[used] / np.bincount(bins, weight)[bins[used]]

    def total(terms: Floats) -> Floats:
        return np.bincount(bins[used], terms).astype(np.float64)

    means: dict[str, Any] = {name: total(share * values[used]) for name, values in arrays.items()}
    log.note(f"{len(orders)} orders or segments were joined, and averaged where they overlap")
    if "sigma" in arrays:
        is_shared = np.bincount(bins, is_good) > 1
        of_mean = np.sqrt(total((share * sigma[used]) ** 2))
        means["sigma"] = np.where(is_shared, of_mean, means["sigma"])
        own = np.flatnonzero(is_good & is_shared[bins])
        scale = continuum[own] / total(share * continuum[used])[bins[own]]
        chi2 = np.sum(((flux[own] - scale * means["flux"][bins[own]]) / sigma[own]) ** 2)
        if chi2 > _DISCORD * max(len(own) - is_shared.sum(), 5):
            log.warn("the orders disagree where they overlap: are they on one flux scale?")
    return dataclasses.replace(orders[0], **means)


def _have_one_range(bluer: Spectrum, redder: Spectrum) -> bool:
    near, far = sorted([bluer.wavelength[-1], redder.wavelength[-1]])
    return bool(near - redder.wavelength[0] >= _SAME_RANGE * (far - bluer.wavelength[0]))


def _bins(wavelengths: Sequence[Floats]) -> Ints:
    """For each pixel, the merged pixel that it falls in: an earlier order's, or a new one."""
    grid, centres = wavelengths[0], [wavelengths[0]]
    for own in wavelengths[1:]:
        steps = np.diff(grid, prepend=-np.inf, append=np.inf)
        width = np.nan_to_num(np.minimum(steps[:-1], steps[1:]), posinf=0)
        nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, own)
        is_covered = np.abs(own - grid[nearest]) <= 0.6 * width[nearest]
        centres.append(np.where(is_covered, grid[nearest], own))
        grid = np.union1d(grid, centres[-1])
    return np.unique(np.concatenate(centres), return_inverse=True)[1]
