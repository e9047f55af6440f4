"""Choose a preconditioner for each system, and a stronger one when a solve drags on."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from pylops import LinearOperator
from scipy.spatial import cKDTree

from mfinv._support import Floats, total_memory
from mfinv.errors import InputError
from mfinv.kernels import Exponential, is_kinked
from mfinv.operators import (
    BundleInverse,
    DataCovariance,
    ExplicitJacobian,
    explicit_jacobian,
    is_regular,
)
from mfinv.parallel import ALONE, Team
from mfinv.solvers import _thresholds as thresholds
from mfinv.solvers._block_inverse import BYTES_PER_PIXEL
from mfinv.solvers._jacobi import Jacobi
from mfinv.solvers._layout import Layout
from mfinv.solvers._line_factor import LineFactor
from mfinv.solvers._markov_inverse import MarkovInverse, finest_power, markov_length
from mfinv.solvers._sparse_inverses import SparseInverses
from mfinv.solvers._with_terms import InverseWithTerms

PRECONDITIONERS = ("auto", "none", "jacobi", "sparse_inverse", "line_factor")


@dataclass(frozen=True, eq=False)
class Anatomy:
    """One S, with each pixel's signed ``signal``: its standard deviation under the prior."""

    operator: DataCovariance
    signal: Floats
    layout: Layout

    @functools.cached_property
    def jacobian(self) -> ExplicitJacobian | None:
        """G with its entries, if those can be had."""
        layout = self.layout
        return explicit_jacobian(self.operator.jacobian, layout.offsets, layout.z, layout.nodes)

    @functools.cached_property
    def strongest(self) -> str:
        """The name of the best preconditioner that suits G."""
        own = "jacobi"
        if self.jacobian is not None:
            own = "sparse_inverse" if self.jacobian._sees_one_point else "line_factor"
        # A rank with no line has no entries to find, and must follow the others.
        names = {name for name in self.layout.team.gather(own if len(self.signal) else "") if name}
        return names.pop() if len(names) == 1 else "jacobi"

    def diagonal(self) -> Floats:
        """That of S, roughly, and without the noise's unknown terms."""
        return np.asarray(np.square(self.signal) + self.operator.noise._rough_diagonal)


class Preconditioning:
    """Makes the preconditioners of one problem, and remembers how strong they had to be.

    ``choice`` is one of :data:`PRECONDITIONERS`, and ``tol`` the residual that solves aim for.
    """

    def __init__(self, layout: Layout, choice: str, tol: float) -> None:
        self.choice, self._layout, self._tol = choice, layout, tol
        self._level = 0
        self._sparse_inverses = SparseInverses(layout)

    def make(self, system: Anatomy, helpers: Team = ALONE) -> LinearOperator | None:
        """The preconditioner for this system. ``helpers`` are ranks that each hold all of it."""
        name, noise = self.name_for(system), system.operator.noise
        if name == "none":
            return None
        if name == "bundle":
            layout, ratio = self._layout, noise.variance.mean() / system.signal[0] ** 2
            step = layout.nodes[1] - layout.nodes[0]
            return BundleInverse(
                layout.correlation, layout.positions, len(layout.nodes), step, ratio
            )
        if name == "sparse_inverse":
            if self._level == len(thresholds.NEIGHBOURS):
                return self._sparse_inverses.in_blocks(system.signal, noise)
            self._level = max(self._level, 1)
            return self._sparse_inverses.for_system(system.signal, noise, self._level, helpers)
        inverse: LinearOperator
        if name == "line_factor" and system.jacobian is not None:
            inverse = LineFactor(system.jacobian, noise._rough_diagonal, *self._along_lines)
        elif name == "markov":
            layout, shared = self._layout, noise._rough_diagonal - noise.variance
            inverse = MarkovInverse(
                *(layout.offsets, layout.z, markov_length(layout.along)),
                np.copysign(np.sqrt(np.square(system.signal) + shared), system.signal),
                noise.variance,
            )
        else:
            inverse = Jacobi(system.diagonal())
        return inverse if noise.terms is None else InverseWithTerms(inverse, noise.terms)

    def can_escalate(self, system: Anatomy) -> bool:
        """Whether there is a stronger preconditioner than the last one made."""
        if self.choice not in ("auto", "sparse_inverse") or system.strongest != "sparse_inverse":
            return False
        blocks_fit = self._layout.team.size == 1 and (
            BYTES_PER_PIXEL * len(system.signal) < thresholds.BLOCKS_MEMORY_SHARE * total_memory()
        )
        return self._level + 1 < len(thresholds.NEIGHBOURS) + blocks_fit

    def is_strongest(self, system: Anatomy) -> bool:
        """Whether :meth:`make` gives the best kind of preconditioner that suits this system."""
        is_capped = self._level == len(thresholds.NEIGHBOURS)  # blocks have no determinant
        return not is_capped and self.name_for(system) == system.strongest

    def escalate(self) -> None:
        """Make stronger ones from now on."""
        self._level += 1

    def name_for(self, system: Anatomy) -> str:
        """The kind of preconditioner that :meth:`make` gives."""
        if self.choice in ("none", "jacobi"):
            return self.choice
        if self.choice not in ("auto", system.strongest):
            raise InputError(
                f"the {self.choice} preconditioner does not suit this model: use {system.strongest}"
            )
        if self.choice == "auto" and system.strongest == "sparse_inverse" and not self._level:
            if self._has_many_lone_lines and self._markov_suffices(system):
                return "markov"
            if self._jacobi_suffices(system):
                return "jacobi"
            if self._fills_a_smooth_bundle(system):
                return "bundle"
        return system.strongest

    def _jacobi_suffices(self, system: Anatomy) -> bool:
        """Predict Jacobi's iterations from bounds on the eigenvalues of the scaled S."""
        team, diagonal, operator = self._layout.team, system.diagonal(), system.operator
        scale = np.copysign(1 / np.sqrt(diagonal), system.signal)
        # The terms are left out, since every preconditioner treats them exactly.
        plain = DataCovariance(operator.noise._with(terms=None), operator.jacobian, operator.prior)
        largest = team.max((scale * plain.matvec(scale)).max(initial=1))
        smallest = team.min((operator.noise.variance / diagonal).min(initial=1))
        return self._is_quick(largest / smallest)

    def _is_quick(self, condition: float) -> bool:
        return math.sqrt(condition) / 2 * math.log(2 / self._tol) < thresholds.WORTH_A_FACTOR

    @functools.cached_property
    def _has_many_lone_lines(self) -> bool:
        """Whether the survey is large, and most lines share little with even their nearest."""
        layout, team = self._layout, self._layout.team
        if layout.across is None or team.sum(len(layout.z)) < thresholds.MANY_PIXELS:
            return False
        some = layout.positions[:: max(1, len(layout.xy) // 1000)]
        # Of lines that each cover a third of the depth, the third nearest is the first beside it.
        fill = team.sum(self._spans.sum()) / team.sum(len(layout.xy)) / (np.ptp(layout.nodes) or 1)
        order = 1 + round(1 / max(fill, thresholds.LEAST_FILL))
        nearest = cKDTree(layout.positions).query(some, [order])[0].clip(max=1e9)
        shared = team.sum(float(np.abs(layout.across(nearest)).sum())) / team.sum(len(some))
        return shared < thresholds.LITTLE_SHARED

    @property
    def _spans(self) -> Floats:
        z, offsets = self._layout.z, self._layout.offsets
        return np.asarray(z[offsets[1:] - 1] - z[offsets[:-1]])

    def _markov_suffices(self, system: Anatomy) -> bool:
        """An exponential has too much power in the finest wave, which matters if noise has less."""
        layout, team, spans = self._layout, self._layout.team, self._spans
        spacing = team.sum(spans.sum()) / max(team.sum(len(layout.z) - len(spans)), 1)
        if not spacing:
            return False
        imitation = Exponential(markov_length(layout.along))
        true, assumed = (finest_power(kernel, spacing) for kernel in (layout.along, imitation))
        ratio = team.max((np.square(system.signal) / system.operator.noise.variance).max(initial=0))
        return self._is_quick(
            thresholds.LONE_CONDITION * (1 + ratio * assumed) / (1 + ratio * true)
        )

    def _fills_a_smooth_bundle(self, system: Anatomy) -> bool:
        """Whether nearly exact pixels, all alike, lie one on each node of a modest bundle."""
        layout, noise = self._layout, system.operator.noise
        n_lines, n_nodes = len(layout.xy), len(layout.nodes)
        share = noise.variance / system.diagonal()
        return bool(
            layout.is_uniform
            and noise._is_white
            and layout.team.size == 1
            and layout.across is not None
            and n_lines <= thresholds.LARGEST_BUNDLE
            and share.max() < min(thresholds.NEARLY_EXACT, 10 * share.min() + 1e-6)
            and n_nodes > 1
            and is_regular(layout.nodes)
            and system.jacobian is not None
            and np.array_equal(system.jacobian.first, np.tile(np.arange(n_nodes), n_lines))
            and not is_kinked(layout.along)
        )

    @functools.cached_property
    def _along_lines(self) -> tuple[Floats, Floats]:
        return self._layout.along_lines()
