"""The choice of how a prior's covariance is applied."""

import numpy as np
from pylops import LinearOperator

from mfinv.kernels import is_exponential
from mfinv.lines import Lines
from mfinv.operators import is_regular
from mfinv.priors._base import abilities
from mfinv.priors._protocol import Accuracy, Prior
from mfinv.priors._spectral import FEW_LINES
from mfinv.solvers import Choice

FFT = "separable-fft"
MARKOV = "separable-markov"
BAND = "separable-band"
FILTERS = "filters"
MODES = "modes"
LEVELS = "levels"

# The ratio of variances past which the rounding of the levels' tables would rival the noise.
_HIGHEST_SIGNAL_TO_NOISE = 1e5


def choose_engine(
    prior: Prior, target: Lines, source: Lines, accuracy: Accuracy, irregularity: str = ""
) -> Choice:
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
            return Choice(BAND, "the prior is separable, and the two sides differ in z")
        if len(z) > 1 and is_regular(z):
            return Choice(FFT, "the prior is separable, and the nodes are evenly spaced")
        if is_exponential(prior.along) and (np.diff(z) >= 0).all():
            return Choice(MARKOV, "the prior is separable, and exponential along uneven nodes")
        return Choice(BAND, "the prior is separable, and the nodes are unevenly spaced")
    if abilities(prior).has_terms:
        return Choice(FILTERS, "the prior's fields are filters of finite reach")
    if irregularity:
        return Choice(MODES, irregularity)
    if len(source.xy) <= FEW_LINES:
        return Choice(MODES, f"there are no more than {FEW_LINES:,} lines")
    if accuracy.signal_to_noise > _HIGHEST_SIGNAL_TO_NOISE:
        return Choice(MODES, "the data are all but exact")
    return Choice(LEVELS, f"there are more than {FEW_LINES:,} lines")


def labelled(covariance: LinearOperator, engine: Choice) -> LinearOperator:
    """The same covariance, with the attribute ``engine``."""
    covariance.engine = engine
    return covariance


def engine_of(covariance: LinearOperator) -> Choice:
    """The engine of any covariance. One that names none is named by its class."""
    engine = getattr(covariance, "engine", None)  # some of PyLops's own have a string here
    if isinstance(engine, Choice):
        return engine
    return Choice(type(covariance).__name__, "the prior supplies it")
