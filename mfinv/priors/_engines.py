"""The choice of how a prior's covariance is applied."""

from typing import NamedTuple

import numpy as np
from pylops import LinearOperator

from mfinv.kernels import is_exponential
from mfinv.lines import Lines
from mfinv.operators import is_regular
from mfinv.priors._base import abilities
from mfinv.priors._protocol import Accuracy, Prior
from mfinv.priors._spectral import FEW_LINES

FFT = "separable-fft"
MARKOV = "separable-markov"
BAND = "separable-band"
FILTERS = "filters"
MODES = "modes"
LEVELS = "levels"

# The ratio of variances past which the rounding of the levels' tables would rival the noise.
_HIGHEST_SIGNAL_TO_NOISE = 1e5


class Engine(NamedTuple):
    """How a covariance is applied, and why."""

    name: str
    reason: str


def choose_engine(
    prior: Prior, target: Lines, source: Lines, accuracy: Accuracy, irregularity: str = ""
) -> Engine:
    """The engine for the covariance of fields on ``target`` with fields on ``source``.

    The first row that fits is taken. An ``irregularity`` says why a spectrum's fields are not those
    of an endless, stationary universe.

    ================  ====================================  ====================
    Prior             Case                                  Engine
    ================  ====================================  ====================
    separable         the two sides differ in z             ``separable-band``
    separable         evenly spaced z                       ``separable-fft``
    separable         an exponential kernel, and rising z   ``separable-markov``
    separable         any other                             ``separable-band``
    the forest's      any                                   ``filters``
    a power spectrum  a tied velocity, or a periodic box    ``modes``
    a power spectrum  up to 1,000 source lines              ``modes``
    a power spectrum  signal over 10⁵ times noise variance  ``modes``
    a power spectrum  any other                             ``levels``
    ================  ====================================  ====================

    The separable engines differ only along the line of sight. Across it, all multiply tiles of
    neighbouring lines. ``mfinv.priors._spectral`` describes the other three.
    """
    if abilities(prior).is_separable:
        z = source.z
        if not np.array_equal(target.z, z):
            return Engine(BAND, "the prior is separable, and the two sides differ in z")
        if len(z) > 1 and is_regular(z):
            return Engine(FFT, "the prior is separable, and the nodes are evenly spaced")
        if is_exponential(prior.along) and (np.diff(z) >= 0).all():
            return Engine(MARKOV, "the prior is separable, and exponential along uneven nodes")
        return Engine(BAND, "the prior is separable, and the nodes are unevenly spaced")
    if abilities(prior).has_terms:
        return Engine(FILTERS, "the prior's fields are filters of finite reach")
    if irregularity:
        return Engine(MODES, irregularity)
    if len(source.xy) <= FEW_LINES:
        return Engine(MODES, f"there are no more than {FEW_LINES:,} lines")
    if accuracy.signal_to_noise > _HIGHEST_SIGNAL_TO_NOISE:
        return Engine(MODES, "the data are all but exact")
    return Engine(LEVELS, f"there are more than {FEW_LINES:,} lines")


def labelled(covariance: LinearOperator, engine: Engine) -> LinearOperator:
    """The same covariance, with the attribute ``engine``."""
    covariance.engine = engine
    return covariance


def engine_of(covariance: LinearOperator) -> Engine:
    """The engine of any covariance. One that names none is named by its class."""
    engine = getattr(covariance, "engine", None)  # some of PyLops's own have a string here
    if isinstance(engine, Engine):
        return engine
    return Engine(type(covariance).__name__, "the prior supplies it")
