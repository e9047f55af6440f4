"""Interpolation from lattices and tables, and how fine those must be."""

import math

import numpy as np
from scipy import sparse

from mfinv._support import Floats, compiled
from mfinv.kernels import Kernel
from mfinv.parallel import in_parallel

STENCIL = 6
ON_NODE = 1e-4  # of a step
# Tables are even in the root of the distance, which resolves both a cusp and a long tail.
ROOT_STEP = 0.0125


def is_regular(nodes: Floats) -> bool:
    """Whether ``nodes`` rise in equal steps, to rounding."""
    if len(nodes) < 2:
        return True
    even = np.linspace(nodes[0], nodes[-1], len(nodes))
    slack = 1e-9 * (even[1] - even[0]) + 1e-14 * np.abs(nodes).max()
    return bool(nodes[-1] > nodes[0] and np.abs(nodes - even).max() <= slack)


def on_nodes(position: Floats) -> bool:
    """Whether all positions, counted in steps, are whole numbers."""
    return all(  # the first few usually settle it
        np.abs(part - np.rint(part)).max(initial=0) <= ON_NODE for part in (position[:64], position)
    )


def lagrange_weights(position: Floats, width: int = STENCIL) -> Floats:
    """Weights of the polynomial through nodes ``0 … width − 1`` at each ``position``."""
    nodes = np.arange(width, dtype=float)
    norms = 1 / (nodes[:, None] - nodes + np.eye(width)).prod(axis=1)
    weights = np.empty((len(position), width))
    in_parallel(lambda a, b: _lagrange(position[a:b], norms, weights[a:b]), len(position), 2)
    return weights


def periodic_sampling(position: Floats, size: int) -> sparse.csr_array:
    """Reads a periodic grid at positions counted in steps."""
    weights: Floats
    if on_nodes(position):
        first, weights = np.rint(position), np.ones((len(position), 1))
    else:
        first = np.floor(position) - (STENCIL // 2 - 1)
        weights = lagrange_weights(position - first)
    width = weights.shape[1]
    nodes = (first.astype(int)[:, None] + np.arange(width)) % size
    rows = np.arange(len(position) + 1) * width
    return sparse.csr_array((weights.ravel(), nodes.ravel(), rows), (len(position), size))


def interpolation_from_mesh(
    points: Floats, step: float, width: int
) -> tuple[Floats, sparse.csr_array]:
    """The nodes around points in one or two dimensions, and the weights ``(n_points, n_nodes)``.

    The nodes lie at multiples of ``step``, and each point is read from ``width`` along each axis.
    """
    corners = np.floor(points / step) - (width // 2 - 1)
    # Complex numbers stand for pairs, which are far slower to sort.
    units = np.array([1, 1j])[: points.shape[1]]
    stencil, weights = np.zeros(1), np.ones((len(points), 1))
    for unit, places in zip(units, (points / step - corners).T, strict=True):
        stencil = np.add.outer(stencil, unit * np.arange(width)).ravel()
        along_axis = lagrange_weights(np.array(places), width)
        weights = (weights[:, :, None] * along_axis[:, None]).reshape(len(points), len(stencil))
    cells, cell_of_point = np.unique(corners @ units, return_inverse=True)
    nodes, columns = np.unique(cells[:, None] + stencil, return_inverse=True)
    indices = columns.reshape(len(cells), len(stencil)).astype(np.int32)[cell_of_point]
    starts = len(stencil) * np.arange(len(points) + 1)
    matrix = sparse.csr_array((weights.ravel(), indices.ravel(), starts), (len(points), len(nodes)))
    return step * np.column_stack([nodes.real, nodes.imag])[:, : len(units)], matrix


def tabulated_distances(reach: float, root_step: float = ROOT_STEP) -> Floats:
    """The distances of a table's rows, of which the last two lie past ``reach``."""
    return np.asarray((root_step * np.arange(math.ceil(math.sqrt(reach) / root_step) + 2)) ** 2)


def interpolation_error(kernel: Kernel, step: float) -> float:
    """The most that a correlation is missed by interpolating half-way between nodes."""
    middle = (STENCIL - 1) / 2
    weights = lagrange_weights(np.array([middle]))[0]
    others = middle + np.arange(0, 8, 0.5)
    interpolated = kernel(step * np.abs(others[:, None] - np.arange(STENCIL))) @ weights
    return float(np.abs(interpolated - kernel(step * (others - middle))).max())


def resolving_step(kernel: Kernel, error: float) -> float:
    """The largest step at which :func:`interpolation_error` is at most ``error``."""
    coarse, fine = kernel.length, kernel.length * 1e-6
    for _ in range(10):
        middle = math.sqrt(coarse * fine)
        if interpolation_error(kernel, middle) > error:
            coarse = middle
        else:
            fine = middle
    return fine


@compiled
def _lagrange(position: Floats, norms: Floats, weights: Floats) -> None:
    for pixel in range(len(position)):
        below = 1.0
        for node in range(len(norms)):
            weights[pixel, node] = norms[node] * below
            below *= position[pixel] - node
        above = 1.0
        for node in range(len(norms) - 1, -1, -1):
            weights[pixel, node] *= above
            above *= position[pixel] - node
