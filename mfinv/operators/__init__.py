"""PyLops operators for ``S = C_d + G C_0 Gᵀ``, none of which forms a dense matrix.

Fields are arrays ``(n_lines, n_nodes)`` with the line of sight last. Pixels are flat arrays,
sightline after sightline. Every operator composes with PyLops's own.
"""

from mfinv.operators._along import AlongCovariance, AlongCrossCovariance, MarkovCovariance
from mfinv.operators._base import (
    LineBlocks as LineBlocks,
    Operator,
    SymmetricOperator,
    as_operator as as_operator,
)
from mfinv.operators._checkers import check_adjoint, check_covariance, check_jacobian
from mfinv.operators._data import (
    CorrelatedPart as CorrelatedPart,
    DataCovariance,
    HasBlocks,
    HasDiagonal,
    HasKernel,
    NoiseCovariance,
)
from mfinv.operators._explicit import (
    Explicit,
    ExplicitJacobian as ExplicitJacobian,
    explicit_jacobian as explicit_jacobian,
    identity_band as identity_band,
    mixes_lines as mixes_lines,
)
from mfinv.operators._halo import Halo as Halo, HaloExchange as HaloExchange
from mfinv.operators._interpolation import (
    ROOT_STEP as ROOT_STEP,
    STENCIL as STENCIL,
    interpolation_error as interpolation_error,
    interpolation_from_mesh as interpolation_from_mesh,
    is_regular as is_regular,
    lagrange_weights as lagrange_weights,
    on_nodes as on_nodes,
    periodic_sampling as periodic_sampling,
    resolving_step as resolving_step,
    tabulated_distances as tabulated_distances,
)
from mfinv.operators._jacobians import BandedJacobian, PointwiseJacobian
from mfinv.operators._line_terms import (
    Balance as Balance,
    LineTerms,
    terms_as_matrix as terms_as_matrix,
)
from mfinv.operators._separable import (
    AcrossCovariance,
    SeparableCovariance,
    split_into_tiles as split_into_tiles,
)

__all__ = [
    "AcrossCovariance",
    "AlongCovariance",
    "AlongCrossCovariance",
    "BandedJacobian",
    "DataCovariance",
    "Explicit",
    "HasBlocks",
    "HasDiagonal",
    "HasKernel",
    "LineTerms",
    "MarkovCovariance",
    "NoiseCovariance",
    "Operator",
    "PointwiseJacobian",
    "SeparableCovariance",
    "SymmetricOperator",
    "check_adjoint",
    "check_covariance",
    "check_jacobian",
]
