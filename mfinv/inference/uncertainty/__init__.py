"""What the posterior says beyond its mean: errors, samples, resolution and evidence."""

from mfinv.inference.uncertainty._covariance import PosteriorCovariance as PosteriorCovariance
from mfinv.inference.uncertainty._errors import (
    WANTED_ERROR as WANTED_ERROR,
    Errors,
    errors_at as errors_at,
)
from mfinv.inference.uncertainty._evidence import (
    Evidence as Evidence,
    innovations as innovations,
    log_evidence as log_evidence,
    whitened_residuals as whitened_residuals,
)
from mfinv.inference.uncertainty._linearised import Linearised as Linearised
from mfinv.inference.uncertainty._resolution import (
    Resolution as Resolution,
    ResolvingKernel,
    resolving_kernel as resolving_kernel,
)
from mfinv.inference.uncertainty._samples import sample_deviations as sample_deviations
from mfinv.inference.uncertainty._summary import (
    Summary as Summary,
    errors_of_summary as errors_of_summary,
)

__all__ = ["Errors", "ResolvingKernel"]
