"""The problems among which learning chooses."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from mfinv._support import Floats, one_of
from mfinv.errors import InputError
from mfinv.inference import Posterior, Problem, fit_behind, invert, laplace_of
from mfinv.inference.uncertainty import NUDGE, Derivatives, Laplace, Nudged, Probes, derivatives
from mfinv.kernels import Gaussian, Kernel, Mixture
from mfinv.noise import CorrelatedNoise
from mfinv.parallel import Team
from mfinv.solvers import Method, Solver
from mfinv.survey import Survey

# The power that each sightline has to itself, with its spreads in the logarithm. It has two parts.
# Metal lines and what the prior misses are about as wide as the forest's own lines, and wiggles of
# the continuum far wider. With only one, the prior is bent to take up the other.
OWN = {"own_sigma": 1.0, "own_length": 0.5, "broad_sigma": 1.0}
_FIRST_SHARES = {"own_sigma": 1 / 3, "broad_sigma": 1 / 10}  # of the prior's σ
_BROAD_LENGTH = 20.0  # h⁻¹ Mpc: about 2,000 km/s, the width of a quasar's emission lines
_NOISE_SPREAD = {"noise": 0.5}  # for a prior whose own parameters are held
_TOL = 1e-5
_LINEAR_LATTICE_TOL = 0.2  # misses correlations by 1e-3, far less than any parameter is known to
_LATTICE_DRIFT = 0.3  # in the logarithm of the length along, before a new lattice is chosen


def with_noise(
    survey: Survey, values: Mapping[str, float], robust: bool = False
) -> tuple[Survey, CorrelatedNoise | None]:
    """The survey with its σ rescaled, and its sightlines' own noise, for values of those.

    Heavy tails beside correlated noise make a fit very slow, so a ``robust`` one takes the
    sightlines' own power as more white noise.
    """
    narrow, broad = values.get("own_sigma", 0.0), values.get("broad_sigma", 0.0)
    own, sigma = math.hypot(narrow, broad), survey.sigma * values.get("noise", 1.0)
    if robust or not own:
        return dataclasses.replace(survey, sigma=np.hypot(sigma, own)), None
    kernel: Kernel = Gaussian(values["own_length"] if narrow else _BROAD_LENGTH)
    if narrow and broad:
        kernel = Mixture(kernel, Gaussian(_BROAD_LENGTH), (broad / own) ** 2)
    return dataclasses.replace(survey, sigma=sigma), CorrelatedNoise(own, kernel)


def learnable(parameters: Sequence[str], survey: Survey, prior: Any, team: Team) -> list[str]:
    """Those of the parameters that these data can say anything about."""
    known = list(dict.fromkeys([*prior.parameters, "noise", *OWN]))
    asked = [parameters] if isinstance(parameters, str) else parameters
    names = {one_of(name, "each parameter", known) for name in asked}
    if prior.across is None or team.sum(survey.n_sightlines) == 1:
        names.discard("across")
    if not team.any(survey.sigma.any()):
        names.discard("noise")
    if not names:
        raise InputError(f"these data and this prior leave nothing to learn among {parameters!r}")
    return [name for name in known if name in names]


class Family:
    """The problems that differ from a first one by factors ``exp(logs)`` on some parameters.

    Attributes
    ----------
    n_pixels : int
        Those of all the ranks that share the problem.
    is_held : bool
        Whether the prior holds any of its own parameters near their first values.
    spreads : dict
        The standard deviation, before any data, of those logarithms that are held near zero.
    """

    def __init__(self, problem: Problem, names: list[str], own: Mapping[str, float]) -> None:
        self.problem, self.names = problem, names
        self.n_pixels = problem.likelihood.census.n_pixels
        self._prior = cast("Any", problem.prior)
        self.is_held = bool(self._prior.spreads)
        self.spreads = {**self._prior.spreads, **OWN, **(_NOISE_SPREAD if self.is_held else {})}
        self._own = {"own_length": self._prior.along.length, **own}
        if unset := [name for name in _FIRST_SHARES if name in names and name not in own]:
            signal = Solver(problem.linearise()).anatomy.signal
            sigma = problem.team.sum(np.abs(signal).sum()) / self.n_pixels
            self._own |= {name: _FIRST_SHARES[name] * sigma for name in unset}
        self._last: Posterior | None = None
        self._lattice_length = math.inf
        self._method: Method | None = None

    def at(self, logs: Floats) -> tuple[Any, dict[str, Any]]:
        """The prior, and the value of every parameter."""
        factors = dict(zip(self.names, map(math.exp, logs), strict=True))
        prior, others = self._prior.rescaled(factors), {"noise": 1.0, **self._own}
        others = {name: value * factors.get(name, 1.0) for name, value in others.items()}
        return prior, {**prior.parameters, **others}

    def derivatives(self, logs: Floats, probes: Probes, helpers: Team) -> Derivatives:
        """Those of the log evidence. ``helpers`` are ranks that each hold the whole problem."""
        if self.problem.is_linear:
            parts = self._parts(logs) | {"nodes": None, "lattice_tol": _LINEAR_LATTICE_TOL}
            earlier = None if probes.are_new else self._method  # which still serves near the top
            laplace, fit = Laplace.of_linear(self.problem._with(**parts), earlier, helpers), None
            self._method = laplace.solver.method
        else:
            posterior = self._fit(logs)
            laplace, fit = laplace_of(posterior), fit_behind(posterior)

        def nudged(nudge: Floats) -> Problem:
            problem = laplace.problem._with(**self._parts(logs + nudge))
            problem.accuracy = laplace.problem.accuracy
            return problem

        nudges = [
            Nudged(
                functools.partial(nudged, nudge), name == "noise", name in self._prior.parameters
            )
            for name, nudge in zip(self.names, NUDGE * np.eye(len(logs)), strict=True)
        ]
        return derivatives(laplace, fit, nudges, probes, helpers)

    def _parts(self, logs: Floats) -> dict[str, Any]:
        (prior, values), given = self.at(logs), self.problem.noise
        noisier, own = with_noise(self.problem.survey, values)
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
