"""From a power spectrum to covariances and draws on parallel lines.

Each of the three engines Fourier transforms the lines, and then correlates each mode across them:

- ``_by_modes`` keeps a matrix of lines by lines. It is positive to rounding, and suits a bundle.
- ``_by_levels`` sums the short range over neighbours, and the long range on ever coarser meshes.
- ``_by_filters`` cuts the covariance's root off at a finite distance, and sums over neighbours.

The last two share the sum, in ``_neighbour``. ``mfinv.priors._engines`` chooses among them.
"""

from mfinv.priors._spectral._by_filters import (
    CrossSpectrum as CrossSpectrum,
    Filter as Filter,
    Root as Root,
    cross_spectrum as cross_spectrum,
)
from mfinv.priors._spectral._by_levels import FEW_LINES as FEW_LINES, ByLevels as ByLevels
from mfinv.priors._spectral._by_modes import ByModes as ByModes
from mfinv.priors._spectral._neighbour import (
    NeighbourCovariance as NeighbourCovariance,
    Nodes as Nodes,
)
from mfinv.priors._spectral._theory import Theory as Theory
from mfinv.priors._spectral._waves import Waves as Waves
