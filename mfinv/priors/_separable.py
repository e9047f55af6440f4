"""The paper's ad hoc prior: one kernel along the line of sight times another across it."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pylops import LinearOperator
from scipy.spatial import cKDTree

from mfinv._support import Floats, Seed, generator, offsets_of, positive, require_memory, storable
from mfinv.errors import InputError
from mfinv.kernels import Kernel, check_kernel, is_kinked, reach, stretched
from mfinv.lines import Lines
from mfinv.operators import (
    AcrossCovariance,
    AlongCovariance,
    AlongCrossCovariance,
    MarkovCovariance,
    SeparableCovariance,
)
from mfinv.parallel import in_parallel, serial_blas
from mfinv.priors._base import BasePrior
from mfinv.priors._engines import FFT, MARKOV, choose_engine, labelled
from mfinv.priors._protocol import DENSITY, EXACT, FIELDS, Accuracy, allows_single_precision
from mfinv.solvers import Choice, KernelRoot
from mfinv.survey import (
    Profiles,
    Survey,
    attach_profile,
    checked_profile,
    describe_profile,
    evaluate_profile,
    group_by_position,
)

_SAME_LINE = 1e-6  # h⁻¹ Mpc
# Floors, below which correlations across the line of sight are dropped.
_ROUNDOFF = 1e-16
_FLOOR_FOR_SINGLE = 1e-6
_ROUGH_FLOOR = 4e-3


@storable
@dataclass(frozen=True, eq=False, repr=False)
class SeparablePrior(BasePrior):
    """``C_0 = σ σ' along(|Δz|) across(|Δxy|)``, equation (27).

    Parameters
    ----------
    sigma : float, array_like or callable
        The standard deviation of the field.
    along : Kernel
        The correlation along the line of sight.
    across : Kernel or None
        The correlation across it. ``None`` makes the sightlines independent.
    mean : float, array_like or callable
        The field's mean: ln D_0 of equation (25).

    Notes
    -----
    An array for ``sigma`` or ``mean`` is shaped like the survey's values, or has one entry for
    each usable pixel; away from the sightlines it takes the nearest one's value. A function is
    called with 1D arrays as ``f(x, y, z)``, or, if it takes one argument, with ``(n, 3)`` points.

    Examples
    --------
    >>> prior = mfinv.SeparablePrior(0.2, along=mfinv.Gaussian(2.0), across=mfinv.Gaussian(2.5))
    >>> lines = mfinv.Lines([[0, 0], [2.5, 0]], z=[0.0])
    >>> prior.covariance(lines).todense().round(3).tolist()
    [[0.04, 0.024], [0.024, 0.04]]
    """

    sigma: Any
    along: Kernel
    across: Kernel | None = None
    mean: Any = 0.0

    is_separable = True

    def __post_init__(self) -> None:
        check_kernel(self.along, "along")
        if self.across is not None:
            check_kernel(self.across, "across")
        object.__setattr__(self, "mean", checked_profile(self.mean, "the prior's mean"))
        object.__setattr__(self, "sigma", checked_profile(self.sigma, "the prior's sigma"))
        if isinstance(self.sigma, float):
            positive(self.sigma, "the prior's sigma")

    @property
    def fields(self) -> tuple[str, ...]:
        return (DENSITY,)

    @property
    def parameters(self) -> dict[str, Any]:
        """Those that can be learned: σ and the two lengths."""
        across = self.across and self.across.length
        return {"sigma": self.sigma, "along": self.along.length, "across": across}

    @property
    def spreads(self) -> Mapping[str, float]:
        return {}

    def rescaled(self, factors: Mapping[str, float]) -> Self:
        changes: dict[str, Any] = {}
        if "sigma" in factors:
            changes["sigma"] = _multiplied(self.sigma, factors["sigma"])
        for name in {"along", "across"} & factors.keys():
            changes[name] = stretched(getattr(self, name), factors[name])
        return dataclasses.replace(self, **changes)

    def attached(self, survey: Survey) -> Self:
        return dataclasses.replace(
            self,
            sigma=attach_profile(self.sigma, survey, "the prior's sigma"),
            mean=attach_profile(self.mean, survey, "the prior's mean"),
        )

    def mean_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        return evaluate_profile(self.mean, where, "the prior's mean")

    def sigma_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        sigma = evaluate_profile(self.sigma, where, "the prior's sigma")
        if (sigma < 0).any():
            raise InputError(f"the prior's sigma must not be negative, but reaches {sigma.min():g}")
        return sigma

    def correlation(self, across: Floats, along: Floats) -> Floats:
        return self.along(along) * (across == 0 if self.across is None else self.across(across))

    def reach(self, accuracy: Accuracy, fields: tuple[str, ...] = FIELDS) -> float:
        return _SAME_LINE if self.across is None else reach(self.across, self._floor(accuracy))

    def covariance(
        self, lines: Lines, fields: tuple[str, ...] = (DENSITY,), accuracy: Accuracy = EXACT
    ) -> LinearOperator:
        engine = choose_engine(self, lines, lines, accuracy)
        across = self._across(lines, len(lines.z), accuracy)
        along = self._along(engine, lines.z, lines.z, len(lines.xy))
        return labelled(SeparableCovariance(across, along, self.sigma_on(lines)), engine)

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        same_nodes = np.array_equal(target.z, lines.z)
        # The product across costs most, so it gets whichever set of nodes is smaller.
        across_first = same_nodes or len(lines.z) * 1.5 < len(target.z) or len(target.xy) < 64
        n_nodes = len(lines.z) if across_first else len(target.z)
        n_lines = len(target.xy) if across_first else len(lines.xy)
        across = AcrossCovariance(
            self.across or independent_kernel(target, lines),
            lines.positions,
            n_nodes,
            target.positions,
            self._floor(accuracy),
            keep=same_nodes,
            # Between MPI ranks the product must stay exactly symmetric.
            error=0.0 if same_nodes or self.across is None else accuracy.kernel_error,
            is_single=self._is_single(accuracy, lines),
        )
        engine = choose_engine(self, target, lines, accuracy)
        along = self._along(engine, target.z, lines.z, n_lines)
        product = SeparableCovariance(across, along, self.sigma_on(lines), self.sigma_on(target))
        return labelled(product, engine)

    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        sets = [lines for lines, _ in requests]
        along = KernelRoot(self.along, np.concatenate([lines.z for lines in sets])[:, None])
        across = (
            _SharedLines(sets)
            if self.across is None
            else KernelRoot(self.across, np.concatenate([lines.positions for lines in sets]))
        )
        size = across.shape[0] * along.shape[0]
        require_memory(
            8.0 * 4 * size,
            f"a draw on {across.shape[0]:,} lines at {along.shape[0]:,} values of z",
            "use a grid, or fewer scattered points",
        )
        rows, columns = (offsets_of([lines.shape[axis] for lines in sets]) for axis in (0, 1))
        draws: list[Floats] = [np.empty((n_draws, *lines.shape)) for lines in sets]
        seed = int(generator(rng).integers(1 << 62))

        def fill(start: int, stop: int) -> None:
            shape = (stop - start, along.shape[1], across.shape[1])
            white = np.random.default_rng([seed, start]).standard_normal(shape)
            smooth = along.times(white).swapaxes(1, 2)
            for i, draw in enumerate(draws):
                own = np.ascontiguousarray(smooth[..., columns[i] : columns[i + 1]])
                draw[start:stop] = across.times(own, slice(rows[i], rows[i + 1]))

        with serial_blas():
            in_parallel(fill, n_draws, size / 8)
        for draw, lines in zip(draws, sets, strict=True):
            draw *= self.sigma_on(lines)
        return draws

    def _along(self, engine: Choice, target: Floats, z: Floats, n_lines: int) -> LinearOperator:
        if engine.name == FFT:
            return AlongCovariance(self.along, (n_lines, len(z)), (z[-1] - z[0]) / (len(z) - 1))
        if engine.name == MARKOV:
            return MarkovCovariance(self.along.length, z, n_lines)
        return AlongCrossCovariance(self.along, target, z, n_lines)

    def _across(self, lines: Lines, n_nodes: int, accuracy: Accuracy) -> LinearOperator | None:
        if self.across is None or len(lines.xy) == 1:
            return None
        floor, error = self._floor(accuracy), accuracy.kernel_error
        return AcrossCovariance(
            self.across,
            lines.positions,
            n_nodes,
            floor=floor,
            error=error,
            is_single=self._is_single(accuracy, lines),
        )

    def _is_single(self, accuracy: Accuracy, lines: Lines) -> bool:
        """Single precision does no harm where the kernel is already lowered by far more."""
        is_wanted = accuracy.is_rough or allows_single_precision(accuracy, len(lines.xy))
        return is_wanted and self._floor(accuracy) > _FLOOR_FOR_SINGLE

    def _floor(self, accuracy: Accuracy) -> float:
        """The correlation across the line of sight that is too small to matter."""
        if self.across is None:
            return 0.5e-9
        # A kinked kernel's own small-scale power swamps the error of its cut. A smooth one has
        # none, so that only the noise can.
        magnification = 1.0 if is_kinked(self.across) else 1 + 10 * accuracy.signal_to_noise
        floor = _ROUGH_FLOOR if accuracy.is_rough else min(accuracy.tol / 10, 1e-5)
        return max(floor / magnification, _ROUNDOFF)

    def __repr__(self) -> str:
        return (
            f"SeparablePrior(sigma={describe_profile(self.sigma)}, along={self.along}, "
            f"across={self.across}, mean={describe_profile(self.mean)})"
        )


class _SameLine:
    """The kernel of independent sightlines."""

    length = _SAME_LINE

    def __call__(self, distance: Floats, /) -> Floats:
        return (distance < _SAME_LINE).astype(float)


class _SharedLines:
    """Stands for the root across independent lines: other sets see the first where they meet it."""

    def __init__(self, sets: Sequence[Lines]) -> None:
        first = sets[0]
        sources = [np.arange(len(first.xy))]
        if len(sets) > 1:
            others = Lines(np.concatenate([lines.xy for lines in sets[1:]]), first.z, first.frame)
            independent_kernel(others, first)
            distance, nearest = cKDTree(first.positions).query(others.positions)
            own = len(first.xy) + group_by_position(*others.xy.T)[1]
            sources.append(np.where(distance < _SAME_LINE, nearest, own))
        used, self._sources = np.unique(np.concatenate(sources), return_inverse=True)
        self.shape = (len(self._sources), len(used))

    def times(self, white: Floats, rows: slice) -> Floats:
        return white[..., self._sources[rows], :]


def independent_kernel(target: Lines, lines: Lines) -> Kernel:
    """The kernel between targets and independent sightlines, of which each may meet only one."""
    tree = cKDTree(lines.positions)
    shared = tree.query_ball_point(target.positions, _SAME_LINE, return_length=True) > 1
    if shared.any():
        raise InputError(
            f"several independent sightlines lie at xy = {target.xy[shared.argmax()]}, so the "
            "field there has no one value: move them apart, or use posterior.on_pixels()"
        )
    return _SameLine()


def _multiplied(sigma: Any, factor: float) -> Any:
    """A number, an array or a function of position, multiplied."""
    if isinstance(sigma, Profiles):
        return dataclasses.replace(sigma, values=sigma.values * factor)
    if not callable(sigma):
        return sigma * factor

    @functools.wraps(sigma, updated=())  # its signature says how it is to be called
    def product(*position: Floats) -> Floats:
        return np.asarray(np.multiply(sigma(*position), factor))

    return product
