"""The paper's map of χ² against (T̄, β), with the evidence beside it (§5.3)."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Bools, Floats, Progress, finite_floats, frozen
from mfinv.analysis.eos._trials import Trial
from mfinv.errors import ConvergenceWarning, InputError, option
from mfinv.inference import Settings
from mfinv.models import AnyAmplitude, Instrument, Thermal
from mfinv.parallel import in_parallel, serial_blas
from mfinv.priors import Prior
from mfinv.survey import Survey

# A cell this far from fitting is ruled out whether or not its last digits have settled.
_HOPELESS_CHI2, _HOPELESS_EVIDENCE = 1.5, 50.0
# Cells that are far too hot converge slowest, and their evidence needs the fewest digits.
_FAR_BELOW, _ROUGHER = 500.0, 30.0


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """The fit at each (T̄, β) of a grid, as returned by :func:`scan_equation_of_state`.

    Attributes
    ----------
    temperatures, betas : ndarray
        In the order given.
    reduced_chi2, log_evidence, converged : ndarray, shape (n_temperatures, n_betas)
        Those of each cell's :class:`Posterior`.
    outlier_fraction : ndarray, shape (n_temperatures, n_betas)
        The fraction of the pixels that robust noise left out of ``reduced_chi2``.
    """

    temperatures: Floats
    betas: Floats
    reduced_chi2: Floats
    log_evidence: Floats
    converged: Bools
    outlier_fraction: Floats

    @property
    def best_temperature(self) -> float:
        """T̄ of the cell with the highest evidence."""
        return float(self.temperatures[self.log_evidence.max(axis=1).argmax()])

    @property
    def best_beta(self) -> float:
        """β of the cell with the highest evidence."""
        return float(self.betas[self.log_evidence.max(axis=0).argmax()])

    @property
    def boundary(self) -> Floats:
        """For each β, the T̄ past which reduced χ² stays above 1: the paper's borderline.

        Hotter gas cannot make lines as narrow as the data's. It is NaN where the grid misses it.
        """
        order = np.argsort(self.temperatures)
        temperatures, boundary = self.temperatures[order], np.full(len(self.betas), np.nan)
        for column, chi2 in enumerate(self.reduced_chi2[order].T):
            if (chi2 <= 1).any() and chi2[-1] > 1:
                pair = np.flatnonzero(chi2 <= 1)[-1] + np.arange(2)
                boundary[column] = np.interp(0, np.log(chi2[pair]), temperatures[pair])
        return boundary

    def __repr__(self) -> str:
        unsettled = int((~self.converged).sum())
        return (
            f"Scan({len(self.temperatures)} temperatures × {len(self.betas)} betas; highest "
            f"evidence at {self.best_temperature:,.0f} K and β = {self.best_beta:.3g}; reduced "
            f"χ² ≤ 1 in {(self.reduced_chi2 <= 1).sum()} cells"
            + f"; {unsettled} not converged" * bool(unsettled)
            + ")"
        )


def scan_equation_of_state(
    survey: Survey,
    prior: Prior | Callable[[Thermal], Prior],
    amplitude: AnyAmplitude,
    temperatures: ArrayLike,
    betas: ArrayLike,
    *,
    velocity: Any = None,
    profile: str = "gaussian",
    instrument: Instrument | None = None,
    robust: bool = False,
    tol: float = 1e-3,
    step: float | None = None,
    max_steps: int = 200,
) -> Scan:
    """Invert the survey with a :class:`Thermal` model for every pair of T̄ and β.

    χ² bounds the temperature from above. The evidence has a peak, but one that leans on the
    prior: :func:`fit_equation_of_state` fits that too, and gives intervals.

    Parameters
    ----------
    survey : Survey
        Resolved spectra, of flux or optical depth.
    prior : prior, or function that makes one from each cell's model
        A function allows the paper's mean, ``model.estimate(survey)``. That uses the data twice,
        so it suits χ² but not the evidence.
    temperatures, betas : array_like
        T̄ in K, and β.
    amplitude, velocity, profile, instrument
        As for :class:`Thermal`.
    robust, tol, step, max_steps
        As for :func:`invert`.

    Notes
    -----
    All cells share one lattice, fine enough for the narrowest lines and padded for the widest.
    Each starts from its colder neighbour, and each β is a task for one thread. Once the log
    evidence has fallen by 500, the hotter cells of that β are solved to 30 times ``tol``.
    """
    temperatures, betas = _axis(temperatures, "temperatures", "K"), _axis(betas, "betas")
    template = Thermal(amplitude, velocity=velocity, profile=profile, instrument=instrument)
    models = {
        (i, j): dataclasses.replace(template, temperature=temperature, beta=beta)
        for i, temperature in enumerate(temperatures.tolist())
        for j, beta in enumerate(betas.tolist())
    }
    rising, across = np.argsort(temperatures), np.argsort(betas)
    settings = Settings(tol, step, max_steps=max_steps, robust=robust)
    rough = dataclasses.replace(settings, tol=min(_ROUGHER * settings.tol, max(settings.tol, 0.1)))
    scores = np.empty((4, len(temperatures), len(betas)))

    def prior_of(model: Thermal) -> Prior:
        is_function = callable(prior) and not isinstance(prior, type)
        return cast("Prior", cast("Any", prior)(model) if is_function else prior)

    def record(trial: Trial, i: int, j: int) -> Trial:
        fit = trial.posterior
        scores[:, i, j] = fit.reduced_chi2, trial.log_evidence, fit.converged, fit.outliers.mean()
        progress.advance()
        return trial

    def advance(trial: Trial, i: int, j: int, settings: Settings = settings) -> Trial:
        return record(trial.refit(models[i, j], prior_of(models[i, j]), settings), i, j)

    def warm_up(j: int, _: int) -> None:
        trial = coldest.pop(j)
        highest = trial.log_evidence
        for i in rising[1:]:
            highest = max(highest, trial.log_evidence)
            is_far = highest - trial.log_evidence > _FAR_BELOW
            trial = advance(trial, i, j, rough if is_far else settings)

    with serial_blas(), Progress("scanning", len(models), "fit") as progress:
        model = models[rising[0], across[0]]
        corners = [models[i, j] for i in rising[[0, -1]] for j in across[[0, -1]]]
        first = Trial.first(survey, model, prior_of(model), settings, corners)
        coldest = {int(across[0]): record(first, rising[0], across[0])}
        for before, j in itertools.pairwise(across.tolist()):
            coldest[j] = advance(coldest[before], rising[0], j)
        in_parallel(warm_up, len(betas), math.inf)
    chi2, evidence, converged, outlier_fraction = frozen(scores)
    scan = Scan(temperatures, betas, chi2, evidence, frozen(converged > 0), outlier_fraction)
    _warn_of_unsettled(scan)
    return scan


def _axis(values: ArrayLike, name: str, unit: str = "") -> Floats:
    axis = np.atleast_1d(finite_floats(values, name, unit))
    if axis.ndim != 1 or not axis.size:
        raise InputError(f"{name} must be a list of at least one number, not of shape {axis.shape}")
    result: Floats = frozen(axis)
    return result


def _warn_of_unsettled(scan: Scan) -> None:
    hopeless = scan.log_evidence < scan.log_evidence.max() - _HOPELESS_EVIDENCE
    hopeless &= (scan.reduced_chi2 > _HOPELESS_CHI2) | (scan.outlier_fraction > 0)
    n_cells = int((~scan.converged & ~hopeless).sum())
    if n_cells:
        warnings.warn(
            f"{n_cells} of the scan's plausible cells did not converge (see Scan.converged); "
            f"raise max_steps, or pass {option('robust', True)}",
            ConvergenceWarning,
            stacklevel=3,
        )
