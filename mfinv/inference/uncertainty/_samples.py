"""Realisations of the posterior, less its mean."""

import math
from collections.abc import Iterator

import numpy as np

from mfinv._support import Floats, Progress, Seed, generator
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._targets import CrossCovariance, Targets
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.inference.uncertainty._operators import PosteriorCovariance
from mfinv.inference.uncertainty._rows import covariance, rows_of_targets
from mfinv.parallel import serial_blas
from mfinv.priors import independent_kernel


@serial_blas()
def sample_deviations(
    laplace: Laplace, targets: Targets, field: str, n_samples: int, rng: Seed
) -> Floats:
    """Draws less their mean at the flattened targets, ``(n_samples, targets.size)``."""
    samples = np.empty((n_samples, targets.size))
    done = 0
    for batch in batches_of_samples(laplace, targets, field, n_samples, rng):
        if len(batch) == n_samples:
            return batch
        samples[done : done + len(batch)] = batch
        done += len(batch)
    return samples


def batches_of_samples(
    laplace: Laplace, targets: Targets, field: str, n_samples: int, rng: Seed
) -> Iterator[Floats]:
    """The same draws, a few at a time."""
    rng = laplace.team.first(generator(rng))
    if not targets.size:
        return
    if _is_quicker_directly(laplace, targets, n_samples):
        values, vectors = np.linalg.eigh(_dense_covariance(laplace, targets, field))
        root = vectors * np.sqrt(np.maximum(values, 0))
        yield rng.standard_normal((n_samples, targets.size)) @ root.T
        return
    matheron = _Matheron(laplace, targets, field)
    step = max(1, thresholds.DRAWN_VALUES_AT_ONCE // matheron.size)
    with Progress("sampling", n_samples, "sample") as progress:
        for start in range(0, n_samples, step):
            yield matheron.draw(min(step, n_samples - start), rng, progress)


def _is_quicker_directly(laplace: Laplace, targets: Targets, n_samples: int) -> bool:
    """Whether to factorise the covariance of the targets, which then must be few."""
    if laplace.prior_form == "general" or targets.size > thresholds.LARGEST_BLOCK:
        return False
    if not targets.is_scattered and _has_exact_pixels(laplace):
        return False  # Matheron's rule meets exact pixels more closely
    n_lines, n_nodes = np.add(targets.lines.shape, laplace.lattice.shape).astype(float)
    is_cheap = laplace.is_small or targets.size <= n_samples
    return is_cheap and bool(targets.size**3 < thresholds.DRAW_COST * n_samples * n_lines * n_nodes)


def _has_exact_pixels(laplace: Laplace) -> bool:
    return not laplace.everywhere(laplace.problem.survey.sigma.all())


def _dense_covariance(laplace: Laplace, targets: Targets, field: str) -> Floats:
    problem, sigma = laplace.problem, laplace.prior_sigma(targets, field)
    if problem.prior.across is None:
        independent_kernel(targets.lines, laplace.lattice)
    points = rows_of_targets(problem, targets, field, np.arange(targets.size), sigma)
    if laplace.is_small and laplace.has_rows:
        white = laplace.whitener @ covariance(problem, laplace.all_rows, points)
        explained: Floats = white.T @ white
    else:
        explained = PosteriorCovariance(laplace, targets, field).explained(np.eye(targets.size))
    return covariance(problem, points, points) - explained


class _Matheron:
    """Matheron's rule: a draw of the prior, less the map made from mock data of that draw."""

    def __init__(self, laplace: Laplace, targets: Targets, field: str) -> None:
        problem = laplace.problem
        self._laplace = laplace
        self._cross = CrossCovariance(problem, targets, field)
        self._patches = list(targets.patches())
        self._requests = [(patch.lines, field) for patch in self._patches]
        drawn = [laplace.lattice] * len(problem.fields) + [patch.lines for patch in self._patches]
        self.size = sum(math.prod(lines.shape) for lines in drawn) + 2 * laplace.census.n_pixels
        self._tol = thresholds.SAMPLE_TOL
        if _has_exact_pixels(laplace):
            self._tol = min(problem.residual_tol, self._tol)

    def draw(self, n_draws: int, rng: np.random.Generator, progress: Progress) -> Floats:
        laplace = self._laplace
        draws, data = laplace.draw_with_data(self._requests, n_draws, rng)
        flat = [draw.reshape(n_draws, -1) for draw in draws]
        if len(flat) == 1 and isinstance(self._patches[0].picked, slice):
            samples: Floats = flat[0]
        else:
            samples = np.empty((n_draws, self._cross.shape[0]))
            for patch, draw in zip(self._patches, flat, strict=True):
                samples[:, patch.into] = draw[:, patch.picked]
        weights = laplace.solve_each(data, self._tol)
        for sample, row in zip(samples, weights, strict=True):
            sample -= self._cross.matvec(laplace.jacobian.rmatvec(row))
        progress.advance(n_draws)
        return samples
