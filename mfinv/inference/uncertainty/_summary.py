"""The errors of what is computed from a map: a region's mean, a smoothed copy."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator, MatrixMult

from mfinv._support import Floats, Seed, count, finite_floats
from mfinv.errors import InputError
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._covariance import PosteriorCovariance
from mfinv.inference.uncertainty._errors import Errors, from_samples
from mfinv.inference.uncertainty._laplace import Laplace

Summary: TypeAlias = ArrayLike | LinearOperator | Callable[[Floats], Any]


def errors_of_summary(
    laplace: Laplace,
    targets: Targets,
    field: str,
    summary: Summary,
    mean: Floats,
    n_samples: int | None,
    rng: Seed,
) -> Errors:
    """Exact for a linear summary with few enough outputs, and otherwise from samples."""
    size = targets.size + laplace.census.n_pixels
    n_samples = None if n_samples is None else count(n_samples, "n_samples", 2)
    if callable(summary) and not isinstance(summary, LinearOperator):

        def of_draw(draw: Floats) -> Floats:
            return finite_floats(summary(mean + draw.reshape(mean.shape)), "the summary")

        return from_samples(laplace, targets, field, of_draw, n_samples, rng)
    operator, shape = _as_operator(summary, targets)
    if operator.shape[0] > (
        thresholds.LARGEST_BLOCK if laplace.is_small else thresholds.MOST_SOLVES
    ):
        errors = from_samples(laplace, targets, field, operator.matvec, n_samples, rng)
        return dataclasses.replace(errors, std=errors.std.reshape(shape))
    covariance, n_outputs = PosteriorCovariance(laplace, targets, field), operator.shape[0]
    variance, step = np.empty(n_outputs), max(1, thresholds.ENTRIES_AT_ONCE // max(size, n_outputs))
    for start in range(0, n_outputs, step):
        units = np.eye(min(step, n_outputs - start), n_outputs, start)
        rows = np.array([operator.rmatvec(unit) for unit in units])
        variance[start : start + step] = np.einsum("ij,ij->i", rows, covariance.times_each(rows))
    return Errors(np.sqrt(np.maximum(variance, 0)).reshape(shape))


def _as_operator(summary: Any, targets: Targets) -> tuple[LinearOperator, tuple[int, ...]]:
    """The summary as an operator on the flattened map, and the shape of its result."""
    if isinstance(summary, LinearOperator):
        if summary.shape[1] != targets.size:
            raise InputError(
                f"the summary takes {summary.shape[1]:,} values, but the map has {targets.size:,}"
            )
        return summary, tuple(summary.dimsd)
    weights = finite_floats(summary, "the summary's weights")
    n_leading = weights.ndim - len(targets.shape)
    if n_leading < 0 or weights.shape[n_leading:] != targets.shape or not weights.size:
        raise InputError(
            f"the summary's weights have shape {weights.shape}, which does not end in the map's, "
            f"{targets.shape}"
        )
    return MatrixMult(weights.reshape(-1, targets.size)), weights.shape[:n_leading]
