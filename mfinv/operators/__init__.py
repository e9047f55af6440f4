"""PyLops operators for ``S = C_d + G C_0 Gᵀ``, none of which forms a dense matrix.

Fields are arrays ``(n_lines, n_nodes)`` with the line of sight last. Pixels are flat arrays,
sightline after sightline. Every operator composes with PyLops's own.
"""

from mfinv.operators._across import AcrossCovariance
from mfinv.operators._along import AlongCovariance
from mfinv.operators._along_cross import AlongCrossCovariance
from mfinv.operators._banded import BandedJacobian
from mfinv.operators._checkers import check_adjoint, check_covariance, check_jacobian
from mfinv.operators._data import DataCovariance, NoiseCovariance
from mfinv.operators._markov import MarkovCovariance
from mfinv.operators._pointwise import PointwiseJacobian
from mfinv.operators._separable import SeparableCovariance

__all__ = [
    "AcrossCovariance",
    "AlongCovariance",
    "AlongCrossCovariance",
    "BandedJacobian",
    "DataCovariance",
    "MarkovCovariance",
    "NoiseCovariance",
    "PointwiseJacobian",
    "SeparableCovariance",
    "check_adjoint",
    "check_covariance",
    "check_jacobian",
]
