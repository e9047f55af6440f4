"""A covariance that is known in real space, tabulated for each wave along the line of sight."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mfinv._support import Floats, Ints
from mfinv.operators._cross_spectrum import tabulated_distances
from mfinv.parallel import in_parallel


@dataclass(frozen=True, eq=False)
class CompactCovariance:
    """A stationary covariance that is zero past a distance ``reach`` in every direction.

    Parameters
    ----------
    function : callable
        Of the separations across and along the line of sight.
    quarter_turns : int
        1 if it is odd along the line of sight, and 0 if it is even.
    reach : float
    step : float
        A step along the line of sight between whose nodes it can be interpolated.
    length : float
        The distance across the line of sight over which it changes.
    error : float
        How far off its table may be, as a share of the variance.
    """

    function: Callable[[Floats, Floats], Floats]
    quarter_turns: int
    reach: float
    step: float
    length: float
    error: float

    @property
    def padding(self) -> float:
        return self.reach

    @property
    def root_step(self) -> float:
        return math.sqrt(2 * self.error * self.length)

    def on_ring(self, step: float, size: int) -> tuple[Floats, Ints]:
        distances = tabulated_distances(self.reach, self.root_step)
        lags = step * np.arange(math.ceil(self.reach / step))

        def transform(rows: slice) -> Floats:
            values = self.function(distances[rows, None], lags)
            values[:, 0] /= 2  # negative lags mirror the others, and double them
            modes = 2 * fft.rfft(values, size)
            return np.asarray(modes.imag if self.quarter_turns else modes.real)

        # An error in a wave harms a map in proportion to the wave's amplitude.
        power = np.abs(transform(slice(1))[0])
        amplitude = np.sqrt(power * power.max()) + self.error * power.max()
        floor = amplitude * self.error / 10
        table = np.zeros((len(distances), len(power)), dtype=np.float32)
        n_modes = np.zeros(len(distances), dtype=int)

        def fill(start: int, stop: int) -> None:
            table[start:stop] = transform(slice(start, stop))
            is_felt = np.abs(table[start:stop]) > floor
            n_modes[start:stop] = (is_felt * np.arange(1, len(power) + 1)).max(axis=1)

        in_parallel(fill, len(distances) - 2, size)
        n_modes[0] = max(n_modes[0], 1)  # even if the covariance is zero
        return table, np.maximum.accumulate(n_modes[::-1])[::-1]
