"""The methods that follow from the rest of a prior."""

import math

import numpy as np

from mfinv._support import Floats, Seed, count, one_of, require_memory
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.kernels import is_exponential
from mfinv.lines import Lines
from mfinv.priors._protocol import DENSITY, Prior

AUTOREGRESSIVE_LAGS = 24


class PriorDefaults:
    """Gives a prior its ``draw``, and the ``lagged`` of a single field."""

    def lagged(self: Prior, step: float, fields: tuple[str, ...]) -> Floats:
        n_lags = 2 if is_exponential(self.along) else AUTOREGRESSIVE_LAGS
        return self.along(step * np.arange(n_lags))[:, None, None]

    def draw(
        self: Prior,
        where: Lines | Grid,
        n_draws: int | None = None,
        rng: Seed = None,
        field: str = DENSITY,
    ) -> Floats:
        """Draw a field, mean included: an array ``where.shape``, or ``n_draws`` of them stacked.

        For density and velocity that belong together, use ``draw_jointly``.
        """
        if not isinstance(where, Lines | Grid):
            raise InputError(f"draw needs a Grid or Lines, not {type(where).__name__}")
        n = 1 if n_draws is None else count(n_draws, "n_draws")
        require_memory(8.0 * (n + 4) * math.prod(where.shape), "this draw", "ask for less")
        lines = where if isinstance(where, Lines) else Lines(where.xy, where.z)
        (draws,) = self.draw_jointly([(lines, one_of(field, "field", self.fields))], n, rng)
        draws += self.mean_on(lines, field)
        return draws.reshape(where.shape if n_draws is None else (n, *where.shape))
