"""A covariance whose short range is summed between the lines, and whose long range on a mesh."""

import numpy as np
from pylops import LinearOperator
from scipy import sparse

from mfinv._support import Floats, Ints
from mfinv.operators._base import Operator
from mfinv.operators._pointwise import lagrange_weights
from mfinv.parallel import in_parallel

_STENCIL = 8


class CoarseMesh:
    """The nodes of a cubic mesh from which a smooth field on some lines can be interpolated.

    Parameters
    ----------
    xy, z : ndarray
        The lines, and their nodes.
    step : float

    Attributes
    ----------
    xy, z : ndarray
        The same for the mesh. It has lines only near the given ones, whatever shape those cover.
    """

    def __init__(self, xy: Floats, z: Floats, step: float) -> None:
        self.xy, self._across = interpolation_from_mesh(xy, step, _STENCIL)
        nodes, along = interpolation_from_mesh(z[:, None], step, _STENCIL)
        self.z, self._along = nodes[:, 0], along.toarray()
        self.dims = len(xy), len(z)

    @staticmethod
    def miss(phase: Floats) -> Floats:
        """The share by which it misses a wave whose phase grows by this much in a step."""
        return np.asarray(np.minimum(35 / 32768 * phase**_STENCIL, 1))

    def gather(self, x: Floats) -> Floats:
        """The adjoint of interpolation, from the lines to the mesh."""
        parts = in_parallel(lambda a, b: x[a:b] @ self._along, len(x), x.shape[1] / 4)
        return np.asarray(self._across.T @ np.concatenate(parts))

    def add_to(self, y: Floats, values: Floats) -> None:
        """Interpolate ``values`` from the mesh, and add them to a field on the lines."""
        on_lines = self._across @ values.reshape(len(self.xy), len(self.z))

        def add(start: int, stop: int) -> None:
            y[start:stop] += on_lines[start:stop] @ self._along.T

        in_parallel(add, len(y), y.shape[1])


class TwoLevelCovariance(Operator):
    """The sum of a covariance of short reach, and a smooth one that is applied on a mesh.

    Parameters
    ----------
    near : LinearOperator
        From the source's ``near_lines`` to the target.
    near_lines : ndarray or slice
        Those within its reach of the target.
    far : LinearOperator
        From the source's mesh to the target's. It may have two levels itself.
    target, source : CoarseMesh

    Notes
    -----
    ``C = near + I_target far I_sourceᵀ``, where each ``I`` interpolates from a mesh.
    """

    def __init__(
        self,
        near: LinearOperator,
        near_lines: Ints | slice,
        far: LinearOperator,
        target: CoarseMesh,
        source: CoarseMesh,
    ) -> None:
        super().__init__(source.dims, target.dims, "C_0")
        self._near, self._near_lines, self._far = near, near_lines, far
        self._target, self._source = target, source

    def forward(self, x: Floats) -> Floats:
        y: Floats = self._near.matvec(x[self._near_lines].ravel()).reshape(self.dimsd)
        self._target.add_to(y, self._far.matvec(self._source.gather(x).ravel()))
        return y

    def backward(self, y: Floats) -> Floats:
        x = np.zeros(self.dims)
        x[self._near_lines] = self._near.rmatvec(y.ravel()).reshape(-1, self.dims[1])
        self._source.add_to(x, self._far.rmatvec(self._target.gather(y).ravel()))
        return x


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
