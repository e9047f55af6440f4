"""One spectrum from the echelle orders or detector segments of a source."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.errors import InputError
from mfinv.io.formats import Log
from mfinv.io.spectra._spectrum import Spectrum

_SAME_RANGE = 0.9  # the overlap beyond which two rows are two spectra, not neighbouring orders
_DISCORD = 4.0  # the reduced χ² of the overlaps, beyond which the orders' flux scales differ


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
