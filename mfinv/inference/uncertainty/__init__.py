"""What the posterior says beyond its mean: errors, samples, resolution and evidence."""

from mfinv.inference.uncertainty._errors import (
    Errors,
    Summary as Summary,
    errors_at as errors_at,
    errors_of_summary as errors_of_summary,
    explained_share as explained_share,
)
from mfinv.inference.uncertainty._evidence import (
    Evidence as Evidence,
    log_evidence as log_evidence,
    whitened_residuals as whitened_residuals,
)
from mfinv.inference.uncertainty._gradient import (
    NUDGE as NUDGE,
    Derivatives as Derivatives,
    Nudged as Nudged,
    Probes as Probes,
    derivatives as derivatives,
)
from mfinv.inference.uncertainty._laplace import Laplace as Laplace
from mfinv.inference.uncertainty._operators import (
    PosteriorCovariance as PosteriorCovariance,
    Resolution as Resolution,
    ResolvingKernel,
    resolving_kernel as resolving_kernel,
)
from mfinv.inference.uncertainty._samples import sample_deviations as sample_deviations

__all__ = ["Errors", "ResolvingKernel"]
