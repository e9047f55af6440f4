"""The prior of the Lyman-α forest itself: its power spectrum, covariances and draws."""

from mfinv.priors.forest._power import (
    FOREST_REDSHIFTS as FOREST_REDSHIFTS,
    growth_rate as growth_rate,
    linear_power as linear_power,
)
from mfinv.priors.forest._prior import ForestPrior as ForestPrior
