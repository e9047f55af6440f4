"""Which engine a covariance gets, and what a prior says that it can do."""

import numpy as np
import pylops
import pytest

import mfinv
from mfinv import Lines, priors
from mfinv.priors import Accuracy, abilities, engine_of
from mfinv.priors._engines import choose_engine

SMOOTH = mfinv.SeparablePrior(1.0, mfinv.Gaussian(2.0), mfinv.Gaussian(2.0))
ROUGH = mfinv.SeparablePrior(1.0, mfinv.Exponential(2.0))
SPECTRUM = mfinv.PowerSpectrumPrior(lambda k: np.exp(-(k**2)))
EVEN, UNEVEN = Lines([0, 0], [0.0, 1, 2]), Lines([0, 0], [0.0, 1, 3])


@pytest.mark.parametrize(
    ("prior", "lines", "name", "reason"),
    [
        (SMOOTH, EVEN, "separable-fft", "evenly"),
        (ROUGH, UNEVEN, "separable-markov", "exponential"),
        (SMOOTH, UNEVEN, "separable-band", "unevenly"),
        (mfinv.ForestPrior(2.4), EVEN, "filters", "finite reach"),
        (SPECTRUM, EVEN, "modes", "no more than 1,000"),
        (mfinv.ConstrainedPrior(SMOOTH, [[0, 1, 0]], [1.0]), EVEN, "separable-fft", "conditioned"),
    ],
)
def test_a_covariance_says_which_engine_it_has_and_why(prior, lines, name, reason):
    engine = engine_of(prior.covariance(lines))
    assert engine.name == name
    assert reason in engine.reason


def test_many_lines_get_levels_unless_the_data_are_exact():
    many = Lines(np.arange(2002.0).reshape(-1, 2), [0.0])
    assert choose_engine(SPECTRUM, many, many, Accuracy(1e-6, 10)).name == "levels"
    assert choose_engine(SPECTRUM, many, many, Accuracy(1e-6, 1e8)).name == "modes"
    assert engine_of(pylops.Identity(3)).name == "Identity"


def test_a_prior_with_no_base_class_has_the_abilities_of_its_protocols():
    class Plain:
        pass

    class Able:
        is_separable = True
        unconstrained = SMOOTH

        def smoothed(self, length):
            return length

        def rescaled(self, factors):  # without parameters, which Learnable also asks for
            return self

    plain = Plain()
    can = abilities(plain)
    assert not (can.has_terms or can.is_homogeneous or can.smoothed or can.tied_to)
    assert can.unconstrained is plain
    can = abilities(Able())
    assert can.has_terms and can.unconstrained is SMOOTH and can.smoothed(3) == 3
    assert can.rescaled is None


def test_defaults_do_not_make_a_prior_follow_a_protocol():
    assert isinstance(SMOOTH, priors.Learnable) and isinstance(SPECTRUM, priors.Tying)
    for protocol in (priors.Learnable, priors.Smoothable, priors.Observing, priors.NearlySeparable):
        assert not isinstance(SPECTRUM, protocol)
