"""The problems among which learning chooses, and the climb to the most probable of them."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from mfinv._support import Floats, Progress
from mfinv.inference import Posterior, Problem, fit_behind, invert, laplace_of
from mfinv.inference.uncertainty import NUDGE, Derivatives, Laplace, Nudged, Probes, derivatives
from mfinv.kernels import Gaussian, Kernel, Mixture
from mfinv.noise import CorrelatedNoise
from mfinv.parallel import Team, serial_blas
from mfinv.solvers import IterativeSolver
from mfinv.survey import Survey

# The power that each sightline has to itself, with its spreads in the logarithm. It has two parts.
# Metal lines and what the prior misses are about as wide as the forest's own lines, and wiggles of
# the continuum far wider. With only one, the prior is bent to take up the other.
OWN = {"own_sigma": 1.0, "own_length": 0.5, "broad_sigma": 1.0}
_FIRST_SHARES = {"own_sigma": 1 / 3, "broad_sigma": 1 / 10}  # of the prior's σ
_BROAD_LENGTH = 20.0  # h⁻¹ Mpc: about 2,000 km/s, the width of a quasar's emission lines
_NOISE_SPREAD = 0.5  # for a prior whose own parameters are held
_TOL = 1e-5
_LINEAR_LATTICE_TOL = 0.2  # misses correlations by 1e-3, far less than any parameter is known to
_LATTICE_DRIFT = 0.3  # in the logarithm of the length along, before a new lattice is chosen

_LONGEST_STEP = 0.7  # in a logarithm: a factor of two
_WEAKEST_INFORMATION = 0.1
_PROBED_PIXELS, _FEWEST_PROBES, _MOST_PROBES = 3e5, 6, 128
# Each error grows by the root of 1 + 1 / probes. For a held prior, time is better spent on data.
_PROBED_BINS, _PROBES_IF_HELD = 1e5, (4, 9)
_NEAR = 50.0  # twice the gain in log evidence of a step that ends near the top


def with_noise(
    survey: Survey, values: Mapping[str, float], robust: bool = False, bin_width: float = 0.0
) -> tuple[Survey, CorrelatedNoise | None]:
    """The survey with its σ rescaled, and its sightlines' own noise, for values of those.

    Heavy tails beside correlated noise make a fit very slow, so a ``robust`` one takes the
    sightlines' own power as more white noise.
    """
    narrow, broad = values.get("own_sigma", 0.0), values.get("broad_sigma", 0.0)
    length = _BROAD_LENGTH
    if narrow:
        # Averaging over bins widens the kernel by their own variance, and keeps its area.
        length = math.sqrt(values["own_length"] ** 2 + bin_width**2 / 6)
        narrow *= math.sqrt(values["own_length"] / length)
    own = math.hypot(narrow, broad)
    sigma = survey.sigma * values.get("noise", 1.0)
    if robust or not own:
        return dataclasses.replace(survey, sigma=np.hypot(sigma, own)), None
    kernel: Kernel = Gaussian(length)
    if narrow and broad:
        kernel = Mixture(kernel, Gaussian(_BROAD_LENGTH), (broad / own) ** 2)
    return dataclasses.replace(survey, sigma=sigma), CorrelatedNoise(own, kernel)


class Family:
    """The problems that differ from a first one by factors ``exp(logs)`` on some parameters.

    Attributes
    ----------
    n_pixels : int
        Those of all the ranks that share the problem.
    is_held : bool
        Whether the prior holds any of its own parameters near their first values.
    centres, spreads : ndarray
        What each logarithm is expected to be before any data, and its standard deviation.
    """

    def __init__(
        self, problem: Problem, names: list[str], own: Mapping[str, float], bin_width: float = 0.0
    ) -> None:
        self.problem, self.names = problem, names
        self.n_pixels = problem.likelihood.census.n_pixels
        self._prior = cast("Any", problem.prior)
        self._own, self._bin_width = own, bin_width
        self.is_held = bool(self._prior.spreads)
        spreads = {**self._prior.spreads, **OWN, "noise": _NOISE_SPREAD if self.is_held else np.inf}
        self.centres = np.zeros(len(names))
        self.spreads = np.array([spreads.get(name, np.inf) for name in names])
        self._last: Posterior | None = None
        self._lattice_length = math.inf
        self._solver: IterativeSolver | None = None

    def at(self, logs: Floats) -> tuple[Any, dict[str, Any]]:
        """The prior, and the value of every parameter."""
        factors = dict(zip(self.names, map(math.exp, logs), strict=True))
        prior = self._prior.rescaled(factors)
        others = {"noise": 1.0, **self._own}
        others = {name: value * factors.get(name, 1.0) for name, value in others.items()}
        return prior, {**prior.parameters, **others}

    def derivatives(self, logs: Floats, probes: Probes, helpers: Team) -> Derivatives:
        """Those of the log evidence. ``helpers`` are ranks that each hold the whole problem."""
        if self.problem.is_linear:
            parts = self._parts(logs) | {"nodes": None, "lattice_tol": _LINEAR_LATTICE_TOL}
            earlier = None if probes.are_new else self._solver  # which still serves near the top
            laplace = Laplace.of_linear(self.problem.replace(**parts), earlier, helpers)
            fit = None
            self._solver = laplace.system.solver
        else:
            posterior = self._fit(logs)
            laplace, fit = laplace_of(posterior), fit_behind(posterior)

        def nudged(nudge: Floats) -> Problem:
            problem = laplace.problem.replace(**self._parts(logs + nudge))
            problem.accuracy = laplace.problem.accuracy
            return problem

        nudges = []
        for name, nudge in zip(self.names, NUDGE * np.eye(len(logs)), strict=True):
            is_prior = name in self._prior.parameters
            nudges.append(Nudged(functools.partial(nudged, nudge), name == "noise", is_prior))
        return derivatives(laplace, fit, nudges, probes, helpers)

    def _parts(self, logs: Floats) -> dict[str, Any]:
        prior, values = self.at(logs)
        noisier, own = with_noise(self.problem.survey, values, bin_width=self._bin_width)
        given = self.problem.noise
        return {"survey": noisier, "prior": prior, "noise": given if own is None else own + given}

    def _fit(self, logs: Floats) -> Posterior:
        """Invert, from the last fit while its lattice still suits."""
        parts, settings = self._parts(logs), self.problem.settings
        length = parts["prior"].along.length
        if abs(math.log(length) - math.log(self._lattice_length)) > _LATTICE_DRIFT:
            self._last, self._lattice_length = None, length
        parts |= {"step": settings.step, "robust": settings.robust, "start": self._last}
        self._last = invert(
            model=self.problem.model, tol=_TOL, comm=self.problem.team.comm, **parts
        )
        return self._last


def first_own_power(
    problem: Problem, names: list[str], given: Mapping[str, float]
) -> dict[str, float]:
    """Where the sightlines' own power starts: as given, or at a share of the prior's."""
    own = {"own_length": problem.prior.along.length, **given}
    unset = [name for name in _FIRST_SHARES if name in names and name not in given]
    if unset:
        total = problem.team.sum(np.abs(problem.linearise().signal).sum())
        sigma = total / problem.likelihood.census.n_pixels
        own |= {name: _FIRST_SHARES[name] * sigma for name in unset}
    return own


class Peak(NamedTuple):
    """The most probable logarithms of a family, with their standard errors."""

    logs: Floats
    errors: Floats
    converged: bool
    n_steps: int


@serial_blas()
def climb(family: Family, max_steps: int, helpers: Team, start: Floats | None = None) -> Peak:
    """Take Newton's steps up the evidence, from the centres or from a ``start`` near the top."""
    n_probes = int(np.clip(_PROBED_PIXELS / family.n_pixels, _FEWEST_PROBES, _MOST_PROBES))
    if family.is_held:
        n_probes = int(np.clip(_PROBED_BINS / family.n_pixels, *_PROBES_IF_HELD))
    holds = family.spreads**-2.0
    logs = family.centres if start is None else start
    move = np.zeros_like(logs)
    slope, longest = 0.0, _LONGEST_STEP
    is_near, converged, n_steps = start is not None, False, 0
    probes = Probes(n_probes)
    with Progress("learning the prior") as progress:
        while not converged and n_steps < max_steps:
            # Far from the top a few probes will do. Near it, the same ones make the steps settle.
            if not is_near:
                is_near = n_steps > 0 and slope < _NEAR
                probes = Probes(n_probes if is_near else math.ceil(n_probes / 3))
            are_new = probes.are_new
            gradient, information = helpers.first(family.derivatives(logs, probes, helpers))
            gradient -= holds * (logs - family.centres)
            information += np.diag(holds + _WEAKEST_INFORMATION)
            # Where the last step overshot, the information understates the curvature.
            overshoot = (slope - gradient @ move) / (move @ information @ move + 1e-300)
            if not are_new and gradient @ move < -slope:
                # The last step ended lower than it began, and such steps could swing for ever.
                longest = np.abs(move).max() / 2
            curvature = information * np.clip(overshoot / 1.3, 1, 4)
            move = _limited_step(gradient, curvature, longest)
            slope = float(gradient @ move)
            logs = logs + move
            n_steps += 1
            left_to_gain = float(gradient @ _limited_step(gradient, curvature, _LONGEST_STEP))
            converged = is_near and left_to_gain < 2 * len(logs) / n_probes
            progress.advance(status=f"gain {slope / 2:.3g}")
    errors = np.sqrt(np.diag(np.linalg.inv(information)) * (1 + 1 / n_probes))
    return Peak(logs, errors, bool(converged), n_steps)


def _limited_step(gradient: Floats, information: Floats, longest: float) -> Floats:
    """Newton's step, damped as by Levenberg until no parameter moves too far."""
    damping = 0.0
    while True:
        step = np.linalg.solve(information + damping * np.eye(len(gradient)), gradient)
        if not np.abs(step).max() > longest:
            return step
        damping = 1.5 * damping + _WEAKEST_INFORMATION
