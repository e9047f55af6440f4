"""PyLops operators for ``S = C_d + G C_0 Gᵀ``, none of which forms a dense matrix.

Fields are arrays ``(n_lines, n_nodes)`` with the line of sight last. Pixels are flat arrays,
sightline after sightline. Every operator composes with PyLops's own.
"""

from mfinv.operators._across import AcrossCovariance
from mfinv.operators._along import AlongCovariance
from mfinv.operators._along_cross import AlongCrossCovariance
from mfinv.operators._banded import BandedJacobian
from mfinv.operators._base import Operator, SymmetricOperator, as_operator as as_operator
from mfinv.operators._bundle_inverse import BundleInverse as BundleInverse
from mfinv.operators._checkers import check_adjoint, check_covariance, check_jacobian
from mfinv.operators._compact import CompactCovariance as CompactCovariance
from mfinv.operators._correlated import (
    CorrelatedPart as CorrelatedPart,
    HasBlocks,
    HasDiagonal,
    HasKernel,
)
from mfinv.operators._cross_spectrum import (
    ROOT_STEP as ROOT_STEP,
    CrossSpectrum as CrossSpectrum,
    tabulated_distances as tabulated_distances,
)
from mfinv.operators._data import DataCovariance, NoiseCovariance
from mfinv.operators._explicit import (
    Explicit,
    ExplicitJacobian as ExplicitJacobian,
    explicit_jacobian as explicit_jacobian,
    identity_band as identity_band,
    mixes_lines as mixes_lines,
)
from mfinv.operators._halo import Halo as Halo, HaloExchange as HaloExchange
from mfinv.operators._line_terms import (
    Balance as Balance,
    LineTerms,
    terms_as_matrix as terms_as_matrix,
)
from mfinv.operators._markov import MarkovCovariance
from mfinv.operators._modes import (
    FEWEST_NODES as FEWEST_NODES,
    Modes as Modes,
    Transform as Transform,
    periodic_sampling as periodic_sampling,
)
from mfinv.operators._neighbour import NeighbourCovariance as NeighbourCovariance, Nodes as Nodes
from mfinv.operators._pointwise import (
    STENCIL as STENCIL,
    PointwiseJacobian,
    is_regular as is_regular,
    lagrange_weights as lagrange_weights,
    on_nodes as on_nodes,
)
from mfinv.operators._resolving import (
    interpolation_error as interpolation_error,
    resolving_step as resolving_step,
)
from mfinv.operators._separable import SeparableCovariance
from mfinv.operators._spectral import (
    Band as Band,
    Block as Block,
    Side as Side,
    Sites as Sites,
    SpectralCovariance as SpectralCovariance,
    bands_of as bands_of,
)
from mfinv.operators._tiles import split_into_tiles as split_into_tiles
from mfinv.operators._two_level import (
    CoarseMesh as CoarseMesh,
    TwoLevelCovariance as TwoLevelCovariance,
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
