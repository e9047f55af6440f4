"""Draw the modes of a spectrum's fields on any lines."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dpstrf

from mfinv._support import Floats
from mfinv.lines import Lines
from mfinv.operators import Band, Modes, Sites, bands_of
from mfinv.priors._bessel import GRID, LOG_STEP
from mfinv.priors._coupling import Tables, TiedCoupling

_MOST_FACTORISED = 1200  # lines times fields
_N_WAVES = 128  # for each band of modes
_VALUES_AT_ONCE = 1 << 23


def draw_modes(
    tables: Tables,
    modes: Modes,
    lines: Lines,
    tied: TiedCoupling | None,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """Batches of draws ``(n_modes, 2, n_fields, n, n_lines)``, each mode of unit variance.

    On a few lines, each knot's correlations are factorised. On many, each band of modes is a sum
    of plane waves across the line of sight, chosen afresh for each draw: the covariance is still
    exact, the distribution Gaussian by the central limit theorem, and the cost linear.
    With ``tied``, the lines must begin with its sightlines.
    """
    n_lines, n_drawn = len(lines.xy), 1 if tied else tables.n_fields
    bands = bands_of(tables.knots, modes)
    sites = Sites(lines.positions, tuple(range(n_drawn)))
    factorise = n_lines * n_drawn <= _MOST_FACTORISED
    roots = {
        band.knot: _factor(tables.matrix(band.knot, sites, sites)) for band in bands if factorise
    }
    batch = max(1, _VALUES_AT_ONCE // (modes.size * n_lines * 2)) if factorise else 1
    for start in range(0, n_draws, batch):
        n = min(batch, n_draws - start)
        parts = np.zeros((len(modes.k), 2, tables.n_fields, n, n_lines))
        for band in bands:
            root = (
                roots[band.knot] if factorise else _plane_waves(tables, band, lines, n_drawn, rng)
            )
            noise = rng.standard_normal((len(band.shares), 2 * n, len(root)), dtype=root.dtype)
            noise *= np.sqrt(band.shares)[:, None, None]
            values = noise.reshape(-1, len(root)) @ root
            if tied:
                weights = tied.weights(band.knot, Sites(lines.positions, (1,)))
                values = np.hstack([values, values[:, : len(weights)] @ weights])
            parts[band.modes] += values.reshape(-1, 2, n, tables.n_fields, n_lines).swapaxes(2, 3)
        yield parts


def random_poles(n_dimensions: int, n_poles: int, rng: np.random.Generator) -> Floats:
    """Unit vectors in random directions, ``(n_dimensions, n_poles)``."""
    poles = rng.standard_normal((n_dimensions, n_poles))
    return np.asarray(poles / np.linalg.norm(poles, axis=0))


def distances_along(poles: Floats, positions: Floats, lines: Lines) -> Floats:
    """How far waves have run at some positions in the frame of ``lines``, ``(n, n_poles)``.

    On a plane a wave runs towards its pole. On the sky its crests are circles about the pole, which
    have the same spacing everywhere.
    """
    if lines.frame is None:
        return positions @ poles
    cosines = (positions @ poles / lines.frame.radius).clip(-1, 1)
    return np.asarray(lines.frame.radius * np.arccos(cosines))


def _factor(matrix: Floats) -> Floats:
    """``U`` with ``Uᵀ U = matrix``, by Cholesky's method with pivots, which allows any rank."""
    factor, pivots, rank, _ = dpstrf(matrix, tol=1e-10)
    return np.asarray(np.triu(factor[:rank])[:, np.argsort(pivots)])


def _plane_waves(
    tables: Tables, band: Band, lines: Lines, n_fields: int, rng: np.random.Generator
) -> Floats:
    spectra = tables.theory.across_power(tables.knots[band.knot], GRID)
    # Favouring weak waves steadies the small scales, which are all that data leave uncertain.
    chance = np.sqrt(spectra[: 2 * n_fields : 2]).sum(axis=0) + 1e-100
    chance /= chance.sum()
    quantiles = (np.arange(_N_WAVES) + rng.random(_N_WAVES)) / _N_WAVES
    picked = np.searchsorted(np.cumsum(chance)[:-1], quantiles)
    density, cross, velocity = spectra[:, picked] / (chance[picked] * _N_WAVES)
    size = GRID[picked] * np.exp(LOG_STEP * (rng.random(_N_WAVES) - 0.5))
    if lines.frame is None:
        angle = np.pi * rng.random(_N_WAVES)
        poles = np.array([np.cos(angle), np.sin(angle)])
    else:
        poles = random_poles(3, _N_WAVES, rng)
    distances = distances_along(poles, lines.positions, lines)
    phase = ((distances - distances.mean(axis=0)) * size).T.astype(np.float32, order="C")
    waves = np.stack([np.cos(phase), np.sin(phase)])
    amplitudes = np.sqrt(density)[None, None]
    if n_fields == 2:
        following = cross / np.sqrt(np.maximum(density, 1e-200))
        own = np.sqrt(np.maximum(velocity - following**2, 0))
        amplitudes = np.array([[np.sqrt(density), following], [0 * own, own]])
    root = np.einsum("sfw,pwl->spwfl", amplitudes.astype(np.float32), waves)
    return np.asarray(root.reshape(-1, n_fields * len(lines.xy)))
