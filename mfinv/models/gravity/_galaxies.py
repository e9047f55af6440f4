"""Galaxies' redshifts as data."""

import numpy as np

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.models.gravity._sightlines import Columns, corners_of
from mfinv.survey import Survey

_WRONG_SHARE = 0.1  # of the redshifts, which then say nothing
_SELECTION_LENGTH = 50.0  # h⁻¹ Mpc, over which the chance of being observed may change
_FLOOR = 0.1  # of the mean density


class Galaxies(Columns):
    """Given its place on the sky, a galaxy lies at z with a chance that goes as a power of ρ_s.

    So it does not matter which parts of the sky were searched, or how deeply. The change of that
    depth with redshift is taken from the catalogue itself, smoothed far beyond any structure.
    """

    def __init__(
        self, points: Floats, sigma_kms: float, survey: Survey, grid: Grid, cell: float
    ) -> None:
        low, high = corners_of(survey)
        points = points[((low - cell <= points) & (points <= high + cell)).all(axis=1)]
        if not len(points):
            extent = ", ".join(
                f"{name} {a:g} to {b:g}" for name, a, b in zip("xyz", low, high, strict=True)
            )
            raise InputError(f"no galaxy lies in the survey, which has {extent} Mpc/h")
        super().__init__(points[:, :2], grid)
        is_inside = (low[2] - cell <= grid.z) & (grid.z <= high[2] + cell)
        gaps = points[:, 2:] - grid.z
        smooth = _bell(grid.z[:, None] - grid.z[is_inside], _SELECTION_LENGTH).sum(axis=1)
        selection = is_inside * _bell(gaps, _SELECTION_LENGTH).sum(axis=0) / (smooth + 1e-30)
        error = _bell(gaps, np.hypot(sigma_kms / survey.kms_per_mpc, cell / 2))
        error /= error.sum(axis=1, keepdims=True)
        self._selection = selection.astype(np.float32)
        chance = (1 - _WRONG_SHARE) * error + _WRONG_SHARE / is_inside.sum()
        self._seen = (chance * selection).astype(np.float32)

    def misfit(self, density: Floats, bias: float) -> tuple[float, Floats, float]:
        """Minus the log likelihood, and minus its derivatives by the lines' ρ_s and the bias."""
        raised = self.of(density) + _FLOOR
        logarithm = np.log(raised)
        rate = np.exp(bias * logarithm)
        seen, anywhere = rate * self._seen, rate * self._selection
        here, total = seen.sum(axis=1, keepdims=True), anywhere.sum(axis=1, keepdims=True)
        by_log_rate = seen / here - anywhere / total
        value = float(np.log(total / here).sum(dtype=float))
        on_bias = float(np.vdot(by_log_rate, logarithm))
        return value, bias * by_log_rate / raised, on_bias


def _bell(distance: Floats, sigma: float) -> Floats:
    return np.asarray(np.exp(-0.5 * np.square(distance / sigma)))
