"""What all spectra share, at one wavelength in their own frames or in the observer's.

In a small field the spectra also share real gas: a wall across it darkens them all. So a stack is
removed only as far as it stands out from both the noise and that cosmic variance.
"""

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.parallel import Team

# In degrees. At redshift 2.4, sightlines in one cell (3 Mpc/h) see much the same large structures,
# and the correlation of all pairs adds up to that within one patch (20 Mpc/h).
_CELL, _PATCH = 0.05, 0.3
# The correlation expected of two sightlines in one cell, and how many measurements that is worth.
_USUAL_CORRELATION, _USUAL_WEIGHT = 0.6, 20.0
_WIDTHS = (128.0, 64.0, 32.0, 16.0, 8.0, 4.0, 2.0, 1.0, 0.3)  # of Gaussians, in bins
_SIGNIFICANT = 3.5  # standard deviations
_DARKEST = -0.9  # so that dividing by 1 + the stack stays finite


def cell_of(positions: Floats, size: float = _CELL) -> Floats:
    """Which cell of the sky each RA and Dec is in. A cell's sources must be on one rank."""
    ra, dec = np.nan_to_num(positions).T
    row = np.floor(dec / size)
    return np.column_stack([np.floor(ra * np.cos(np.radians(size * (row + 0.5))) / size), row])


def neighbour_correlation(positions: Floats, deviates: Floats, signal: Floats, team: Team) -> float:
    """The correlation of the forests of two sightlines in one cell.

    ``deviates`` has a row a sightline and a column a slab of redshift, with unit variance, of which
    the forest's rms is ``signal``. Both are zero where there are no data.
    """
    cell = _numbered(cell_of(positions))

    def over_pairs(values: Floats) -> float:
        sums = np.zeros((len(values), values.shape[1]))
        np.add.at(sums, cell, values)
        return team.sum((sums**2).sum() - (values**2).sum())

    products, n_pairs = over_pairs(deviates * signal), over_pairs(signal**2)
    return float(
        np.clip((products + _USUAL_CORRELATION * _USUAL_WEIGHT) / (n_pairs + _USUAL_WEIGHT), 0, 1)
    )


def chance_of_neighbours(positions: Floats, depth: Floats, weights: Floats, team: Team) -> float:
    """The chance that two different sources, drawn by weight, share a patch and a ``depth``."""
    own = np.column_stack([cell_of(positions, _PATCH), depth, weights])
    everyones = np.concatenate(team.gather(own))
    shares = everyones[:, 3] / everyones[:, 3].sum()
    return float((np.bincount(_numbered(everyones[:, :3]), shares) ** 2).sum() - shares @ shares)


def significant_part(stack: Floats, weights: Floats, cosmic_variance: float) -> Floats:
    """The part of a stack of δ that is not chance, found from coarse to fine.

    A bin's variance is ``1 / weights + cosmic_variance``. At each scale, what is left of the stack
    is smoothed, and a share of it is kept. The share is near 1 where it stands out by more than
    3.5σ. Elsewhere it is a Wiener filter's, ``signal / (signal + variance)``. The signal is the
    variance that this whole scale has beyond chance, plus the square of what the last scale found
    at that place.
    """
    found, has_data = np.zeros(len(stack)), weights > 0
    if not has_data.any():
        return found
    stack = np.where(has_data, stack, 0)
    weights = weights / (1 + weights * cosmic_variance)
    step = found
    for width in _WIDTHS:
        # Away from the data, a little weight on zero takes over.
        anchor = 1e-2 * weights[has_data].mean()
        reach = smoothed(weights, width) + anchor
        left = smoothed(weights * (stack - found), width) / reach
        variance = (smoothed(weights, width / np.sqrt(2)) + anchor) / reach**2
        chi2 = left**2 / variance
        n_free = max(has_data.sum() / (1 + 2.5 * width), 1)
        excess = chi2[has_data].mean() - 1 - 2 * np.sqrt(2 / n_free)
        signal = max(excess, 0) / (1 / variance[has_data]).mean() + step**2
        outstanding = 1 - (_SIGNIFICANT**2 / np.maximum(chi2, 1)) ** 2
        step = left * np.maximum(signal / (signal + variance), outstanding)
        found = found + step
    return np.maximum(found, _DARKEST)


def smoothed(values: Floats, width: float) -> Floats:
    """Sums under a Gaussian of height 1 and σ = ``width`` bins."""
    half = int(4 * width) + 1
    kernel = np.exp(-((np.arange(-half, half + 1) / width) ** 2) / 2)
    return np.convolve(values, kernel)[half:-half]


def _numbered(rows: Floats) -> Ints:
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()
