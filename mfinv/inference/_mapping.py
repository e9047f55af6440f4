"""Going: import from ``_targets``."""

from mfinv.inference._targets import CrossCovariance as CrossCovariance
