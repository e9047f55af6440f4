"""The compiled loops of the search for troughs. Positions and widths are in bins."""

import math

import numpy as np

from mfinv._support import Floats, compiled

# Each state's flux, the variance about that, its chance, and the chances of the next state.
Chain = tuple[Floats, Floats, Floats, Floats]

_AROUND = 50  # bins on each side of a core, which it is compared with
_FOREST_VARIANCE = 0.06  # of the flux in a bin, with an allowance for its neighbours
_CORE = 0.65  # of the half-width: a damped line lets under 10% through within it
_FINEST_MOVE = 0.07
_HOPELESS = 1.0  # refining a rough fit gains less ln likelihood than this times its half-width
_STRAY = 1e-3  # the probability density of a bin that nothing explains, such as a cosmic ray
# Trial steps in a trough's centre and half-width. The last two move one edge and keep the other.
_MOVES = ((-1.0, 0.0), (1.0, 0.0), (0.0, -1.0), (0.0, 1.0), (-1.0, -1.0), (1.0, -1.0))


@compiled
def darkest_cores(flux: Floats, variance: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
    """At each bin, the gain from a black core there, and the half-width that gains most.

    The gain is in ln likelihood, against the mean flux of the surroundings. This is a cheap first
    look, which takes the forest's flux to be Gaussian.
    """
    n = len(flux)
    weights, sums, noises = np.zeros(n + 1), np.zeros(n + 1), np.zeros(n + 1)
    for i in range(n):
        weight = 1 / (variance[i] + _FOREST_VARIANCE)
        weights[i + 1], sums[i + 1] = weights[i] + weight, sums[i] + weight * flux[i]
        noises[i + 1] = noises[i] + (weight**2 * variance[i] if weight else 0.0)
    gains, best = np.zeros(n), np.zeros(n)
    for half_width in half_widths:
        core, around = int(_CORE * half_width), int(4 * half_width) + _AROUND
        for i in range(n):
            low, high = max(i - core, 0), min(i + core + 1, n)
            start, end = max(i - around, 0), min(i + around + 1, n)
            inner = weights[high] - weights[low]
            outer = weights[end] - weights[start] - inner
            if inner < 1e-6 or outer < 1e-6:
                continue
            inside = (sums[high] - sums[low]) / inner
            level = (sums[end] - sums[start] - inside * inner) / outer
            gain = inner * level * (level / 2 - inside)
            if gain > gains[i] and level > 0:
                noise = math.sqrt(max(noises[high] - noises[low], 0.0)) / inner
                if inside < 0.05 + 0.1 * level + 2 * noise:
                    gains[i], best[i] = gain, half_width
    return gains, best


@compiled
def mean_flux(flux: Floats, variance: Floats, centre: float, half_width: float) -> float:
    """The mean flux of the forest that lies under a damped line, which may have no width."""
    total, weights = 0.0, 1e-9
    for i in range(len(flux)):
        passed = _passed(i - centre, half_width, 2)
        weight = passed / (variance[i] + _FOREST_VARIANCE)
        total, weights = total + weight * flux[i], weights + weight * passed
    return total / weights


@compiled
def best_trough(
    flux: Floats,
    variance: Floats,
    forest: Chain,
    centre: float,
    half_width: float,
    power: int,
    bar: float,
) -> tuple[float, float, float]:
    """The nearest peak of a trough's ln likelihood, and its centre and half-width there.

    The climb ends early if a rough fit is far below ``bar``.
    """
    at, size, stride = centre, half_width, 0.2
    best = log_likelihood(flux, variance, forest, at, size, power)
    for _ in range(30):
        before = best
        for shift, growth in _MOVES:
            new_at, new_size = at + shift * stride * size, size * (1 + growth * stride)
            trial = log_likelihood(flux, variance, forest, new_at, new_size, power)
            if trial > best:
                best, at, size = trial, new_at, new_size
        if best < before + 0.1:
            stride /= 2.5
            if stride * size < _FINEST_MOVE or best < bar - _HOPELESS * size:
                break
    return best, at, size


@compiled
def log_likelihood(
    flux: Floats, variance: Floats, forest: Chain, centre: float, half_width: float, power: int
) -> float:
    """The ln likelihood of a trough, summed over every sequence of states of the forest under it.

    This is the forward algorithm of a hidden Markov model.
    """
    levels, scatters, chances, transitions = forest
    now, ahead, total = chances.copy(), np.empty_like(chances), 0.0
    for i in range(len(flux)):
        if variance[i] < math.inf:
            passed = _passed(i - centre, half_width, power)
            for k in range(len(now)):
                precision = 1 / (variance[i] + passed**2 * scatters[k])
                misfit = precision * (flux[i] - passed * levels[k]) ** 2 / 2
                now[k] *= _STRAY + (math.sqrt(precision) * math.exp(-misfit) if misfit < 12 else 0)
        evidence = now.sum()
        total += math.log(evidence)
        ahead[:] = 0
        for k in range(len(now)):
            for following in range(len(now)):
                ahead[following] += now[k] / evidence * transitions[k, following]
        now, ahead = ahead, now
    return total


@compiled
def _passed(offset: float, half_width: float, power: int) -> float:
    return math.exp(-((half_width / max(abs(offset), 1e-3)) ** power))
