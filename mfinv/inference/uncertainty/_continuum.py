"""How well whole sightlines fix their continua, which no window on a part of them can tell.

The variance of the field is that with the continua known, plus what their own errors carry into
the map. Those errors come from a few smooth sums of each sightline.
"""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints, elements_of, offsets_of
from mfinv.inference import _thresholds as thresholds
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.inference.uncertainty._rows import Rows
from mfinv.solvers import inverse_of_factor


class ContinuumErrors:
    """The posterior covariance of the coefficients of the continuum's terms."""

    def __init__(self, laplace: Laplace) -> None:
        self._laplace, n_sightlines = laplace, laplace.census.n_sightlines
        n_knots = thresholds.LARGEST_BLOCK // 2 // n_sightlines
        n_knots = min(max(n_knots, thresholds.FEWEST_SUMS), thresholds.MOST_SUMS)
        self._sums = laplace.gathered(_rows_of_sums(laplace, n_knots))
        self._offsets = offsets_of(np.bincount(self._sums.line, minlength=n_sightlines))
        is_small = len(self._sums) <= thresholds.LARGEST_BLOCK
        self._all = self._from_own_data(np.arange(n_sightlines)) if is_small else None
        # Slab after slab, windows often hold the same sightlines.
        self._remembered = functools.lru_cache(thresholds.WINDOWS_REMEMBERED)(
            lambda lines: self._from_own_data(np.array(lines))
        )

    def among(self, lines: Ints) -> Floats:
        """That of some sightlines' terms. In a large survey it leaves out the others' data."""
        if self._all is None:
            return self._remembered(tuple(lines))
        n_terms = len(self._all) // (len(self._offsets) - 1)
        chosen = (lines[:, None] * n_terms + np.arange(n_terms)).ravel()
        return self._all.take(chosen, 0).take(chosen, 1)

    def _from_own_data(self, lines: Ints) -> Floats:
        rows = self._sums.take(elements_of(self._offsets, lines))
        whitener = inverse_of_factor(self._laplace.factor_of(rows, with_terms=False))
        white = whitened_terms(rows, whitener, lines)
        return np.asarray(np.linalg.inv(white.T @ white + np.eye(white.shape[1])))


def whitened_terms(rows: Rows, whitener: Floats, lines: Ints) -> Floats:
    """``whitener @ U``, where U has a column for each term of each of the sorted ``lines``."""
    assert rows.terms is not None
    columns = np.zeros((len(rows), len(lines), rows.terms.shape[1]))
    columns[np.arange(len(rows)), np.searchsorted(lines, rows.line)] = rows.terms
    return np.asarray(whitener @ columns.reshape(len(rows), -1))


def _rows_of_sums(laplace: Laplace, n_knots: int) -> Rows | None:
    """A few smooth sums of each of this rank's sightlines, with their noise."""
    survey, (low, span) = laplace.problem.survey, laplace.z_range
    flux = laplace.problem._flux_for_noise(laplace.prediction)
    if not survey.n_pixels:
        return None
    position = (survey.z - low) / (span or 1) * (n_knots - 1)
    mixing, line = _orthonormal(*_smooth_sums(laplace, flux, position, n_knots))
    pixels = laplace.rows
    weights, nodes = mixing @ pixels.weights, pixels.nodes
    if laplace.is_nearly_separable:  # its blocks cost the square of the nodes
        weights, nodes = _on_fewer_nodes(weights, pixels.z, laplace.problem.prior.along.length)
        nodes = pixels.nodes[nodes]
    sums = Rows(pixels.lines, pixels.fields, line, nodes, weights.toarray())
    return laplace.with_noise(sums, np.arange(survey.n_pixels), mixing, are_short=False)


def _on_fewer_nodes(weights: Any, z: Floats, length: float) -> tuple[Any, Ints]:
    """Move the weights of smooth sums to nodes up to one correlation ``length`` apart."""
    nodes = np.arange(0, len(z), max(1, int(length / np.diff(z).max(initial=1e-9))))
    place = np.interp(z, z[nodes], np.arange(len(nodes)))
    below, rows = np.floor(place), np.tile(np.arange(len(z)), 2)
    shares, columns = np.append(1 + below - place, place - below), np.append(below, np.ceil(place))
    return weights @ sparse.csr_array((shares, (rows, columns.astype(int)))), nodes


def _smooth_sums(
    laplace: Laplace, flux: Floats | None, position: Floats, n_knots: int
) -> tuple[Any, int]:
    """Weights on the pixels in units of their noise, and how many sums each sightline has.

    They are triangles about knots that all sightlines share, so that neighbours can be compared
    stretch by stretch, and any terms that triangles cannot make. A pixel's ``position`` counts the
    knots before it.
    """
    problem, terms = laplace.problem, laplace.noise.terms
    assert terms is not None
    survey, deviation = problem.survey, np.sqrt(laplace.variance)
    # A pixel counts for less where the field, which its neighbours share, outweighs its noise.
    density = np.diff(survey.offsets) / (
        survey.z[survey.offsets[1:] - 1] - survey.z[survey.offsets[:-1]] + 1e-9
    )
    n_alike = np.clip(2 * problem.prior.along.length * density, 1, np.diff(survey.offsets))
    signal = laplace.signal / deviation
    weight = 1 / deviation / (1 + n_alike[survey.sightline] * np.square(signal))
    level = weight if flux is None else weight * flux
    knot = np.minimum(position.astype(int), n_knots - 2)
    values = [
        level * (knot + 1 - position),
        level * (position - knot),
        *(terms.shapes[2:] * weight),
    ]
    places = [knot, knot + 1, *(n_knots + np.arange(len(values) - 2))]
    n_sums, first = n_knots + len(values) - 2, survey.sightline
    row = np.concatenate([first * n_sums + place for place in places])
    pixel = np.tile(np.arange(survey.n_pixels), len(values))
    shape = (survey.n_sightlines * n_sums, survey.n_pixels)
    return sparse.csr_array((np.concatenate(values), (row, pixel)), shape), n_sums


def _orthonormal(sums: Any, n_sums: int) -> tuple[Any, Ints]:
    """Combinations of each sightline's sums whose noise is white, and the sightline of each."""
    overlaps = sparse.coo_array(sums @ sums.T)
    blocks = np.zeros((sums.shape[0] // n_sums, n_sums, n_sums))
    blocks[(*np.divmod(overlaps.row, n_sums), overlaps.col % n_sums)] = overlaps.data
    scale = 1 / np.sqrt(np.diagonal(blocks, axis1=1, axis2=2) + 1e-300)
    values, vectors = np.linalg.eigh(blocks * scale[:, None] * scale[..., None])
    line, mode = np.nonzero(values > 1e-8)
    weights = vectors[line, :, mode] * scale[line] / np.sqrt(values[line, mode, None])
    columns = (line[:, None] * n_sums + np.arange(n_sums)).ravel()
    entries = (weights.ravel(), columns, np.arange(len(line) + 1) * n_sums)
    return sparse.csr_array(entries, (len(line), sums.shape[0])) @ sums, line
