"""Quasars and galaxies as data: a catalogue, and its counts along each line of sight."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mfinv._support import (
    LENGTH,
    VELOCITY,
    Bools,
    Floats,
    counted,
    finite_floats,
    frozen,
    number,
    offsets_of,
    positive,
    require_memory,
    storable,
)
from mfinv.errors import InputError
from mfinv.survey._parts import hash_of_position
from mfinv.survey._survey import Survey

# A tracer further than this from the sightlines' box, in h⁻¹ Mpc, says little of the gas within it.
_MARGIN = 20.0
# In km/s. This blurs a tracer over 20 h⁻¹ Mpc, which leaves nothing of the structures in a map.
_ROUGHEST = 2000.0
# Rows this close, across and along the line of sight, are one object: 1.5 arcseconds, 500 km/s.
SAME_DIRECTION, _SAME_DEPTH = 0.03, 5.0  # h⁻¹ Mpc
# A line's free mean takes about 50 h⁻¹ Mpc of it, so a longer line would gain little for its cost.
_LONGEST_LINE = 800.0
_SHALLOWEST = 50.0  # h⁻¹ Mpc: the depth that a catalogue is taken to have had, however few its rows
# Moves the tracers' lines off the sightlines of their own forests, so that position tells the two
# apart. In h⁻¹ Mpc.
_ASIDE = np.array([1.0, math.pi / 4]) * 1e-5


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Tracers:
    """Quasars or galaxies, whose redshifts say where the matter is dense.

    Give them to :func:`invert` as ``tracers``. Only each one's place along its own line of sight is
    used, so it does not matter how they were chosen on the sky.

    Parameters
    ----------
    points : array_like, shape (n, 3)
        Their x, y and z in redshift space, in the survey's coordinates.
    sigma : float or array_like
        The error of their redshifts in km/s, with their random motions: one number, or one each.
    bias : float, optional
        How much more strongly they cluster than the matter, at the prior's redshift. If it is not
        given, it is learned from the forests, and so are ``offset``, ``evolution`` and a factor on
        ``sigma``. A share of quite wrong redshifts lowers it by that share.
    offset : float
        The measured redshifts less the true ones, in km/s.
    evolution : float
        The power of 1 + redshift by which the bias grows.

    Attributes
    ----------
    errors : dict
        The standard error of each value that was learned, by name. That of ``sigma`` is for its
        median, and that of ``bias`` takes the forests' own bias as known.
    notes : tuple of str
        Which rows were left out, and why.

    Notes
    -----
    A tracer's line is cut into cells. If the catalogue as a whole has a share $p$ of its redshifts
    in a cell, and the count there is $n$, which is 0 or 1, then

    $$ (n - p) / p = \\delta_g + \\text{noise of variance } 1 / p, \\qquad
    \\delta_g(k) = (b + f \\mu^2) \\, \\delta(k) \\, e^{-k_z^2 \\sigma^2 / 2}. $$

    These are more rows of G and C_d. Each line's mean is free, since it always holds one tracer.

    Examples
    --------
    A crowd of galaxies shows matter that a few noisy spectra could not:

    >>> rng = np.random.default_rng(0)
    >>> points = rng.uniform(0, [10, 10, 200], (60, 3))
    >>> points[:20, 2] = rng.normal(100, 3, 20)
    >>> blank = np.zeros((2, 50))
    >>> survey = mfinv.Survey.from_arrays([[0, 0], [9, 9]], np.arange(50) * 4, blank, 5.0, "delta")
    >>> tracers = mfinv.Tracers(points, sigma=300.0, bias=2.5)
    >>> posterior = mfinv.invert(survey, mfinv.Linear(), mfinv.ForestPrior(2.4), tracers=tracers)
    >>> bool(posterior.mean([5, 5, 100], "matter") > 0.5)
    True
    """

    points: Any
    sigma: Any = 300.0
    bias: float | None = None
    _: KW_ONLY
    offset: float = 0.0
    evolution: float = 0.0
    notes: tuple[str, ...] = ()
    _errors: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        points = np.atleast_2d(finite_floats(self.points, "the tracers' points", LENGTH))
        if points.shape[1:] != (3,) or not len(points):
            raise InputError(f"the tracers' points must have shape (n, 3), not {points.shape}")
        sigma = finite_floats(self.sigma, "the tracers' sigma", VELOCITY)
        if sigma.shape not in ((), (len(points),)) or (sigma < 0).any():
            raise InputError(
                "the tracers' sigma must be 0 or more, in km/s: one number, or one for each of "
                f"the {len(points):,} points"
            )
        vars(self).update(
            points=frozen(points),
            sigma=frozen(sigma) if sigma.ndim else float(sigma),
            bias=None if self.bias is None else positive(self.bias, "the tracers' bias"),
            offset=number(self.offset, "the tracers' offset", VELOCITY),
            evolution=number(self.evolution, "the tracers' evolution"),
        )

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each value that was learned, by name."""
        return dict(self._errors)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"Tracers({len(self):,}; {describe_tracers(self)})"


def describe_tracers(tracers: Tracers) -> str:
    """Their bias, scatter and offset, with the errors of those that were learned."""

    def shown(name: str, value: float, digits: int) -> str:
        error = f" ± {tracers.errors[name]:.{digits}f}" if name in tracers.errors else ""
        return f"{value:.{digits}f}{error}"

    bias = "to be learned" if tracers.bias is None else shown("bias", tracers.bias, 2)
    if tracers.evolution:
        bias += f", as (1 + z) to the power {shown('evolution', tracers.evolution, 1)}"
    scatter = shown("sigma", float(np.median(tracers.sigma)), 0)
    return f"bias {bias}; scatter {scatter} km/s; offset {shown('offset', tracers.offset, 0)} km/s"


def with_errors(tracers: Tracers, errors: dict[str, float]) -> Tracers:
    """The same tracers, whose values have these standard errors."""
    return dataclasses.replace(tracers, _errors=tuple(errors.items()))


def usable_tracers(tracers: Tracers, ends: Floats) -> Tracers:
    """Less those that are outside, too rough or repeated, which the notes then count.

    ``ends`` holds the x, y, first z and last z of every sightline.
    """
    if not isinstance(tracers, Tracers):
        raise InputError(f"tracers must be an mfinv.Tracers, not {tracers!r:.60}")
    sigma = np.broadcast_to(tracers.sigma, len(tracers))
    faults = {
        f"more than {_MARGIN:g} Mpc/h outside the survey": are_outside(tracers, ends),
        f"redshifts too rough to help, with errors over {_ROUGHEST:g} km/s": sigma > _ROUGHEST,
        "repeats of other rows": _are_repeats(tracers.points, sigma),
    }
    keep = np.ones(len(tracers), dtype=bool)
    notes = []
    for fault, has_it in faults.items():
        if (has_it & keep).any():
            notes.append(f"left out {counted(int((has_it & keep).sum()), 'tracer')}: {fault}")
        keep &= ~has_it
    if not keep.any():
        raise InputError(f"no tracer is left: {'; '.join(notes)}")
    return dataclasses.replace(some_tracers(tracers, keep), notes=(*tracers.notes, *notes))


def are_outside(tracers: Tracers, ends: Floats) -> Bools:
    """Whether each is too far from the box round the sightlines that have these ``ends``."""
    low = ends[:, :3].min(axis=0) - _MARGIN
    high = ends[:, [0, 1, 3]].max(axis=0) + _MARGIN
    return np.asarray(((tracers.points < low) | (tracers.points > high)).any(axis=1))


def some_tracers(tracers: Tracers, rows: Any) -> Tracers:
    """Those that some indices or booleans pick."""
    sigma = tracers.sigma[rows] if np.ndim(tracers.sigma) else tracers.sigma
    return dataclasses.replace(tracers, points=tracers.points[rows], sigma=sigma)


def _are_repeats(points: Floats, sigma: Floats) -> Bools:
    """Of two rows for one object, the rougher, or else the later."""
    from scipy.spatial import KDTree

    scaled = points / [SAME_DIRECTION, SAME_DIRECTION, _SAME_DEPTH]
    first, second = KDTree(scaled).query_pairs(1.0, output_type="ndarray").T
    is_repeat = np.zeros(len(points), dtype=bool)
    is_repeat[np.where(sigma[first] > sigma[second], first, second)] = True
    return is_repeat


def counts_of(tracers: Tracers, wanted: Bools, like: Survey, origin: float, width: float) -> Survey:
    """A line for each ``wanted`` tracer, in cells at ``origin`` plus multiples of ``width``.

    Its values are ``1 − n / p``: minus the tracers' contrast, which rises and falls with the flux.
    """
    xy = tracers.points[:, :2] + _ASIDE
    z = tracers.points[:, 2] - tracers.offset / like.kms_per_mpc
    place = (z - origin) / width
    # A catalogue's true range reaches about one gap beyond its first and last redshifts.
    gap = max(np.ptp(place), _SHALLOWEST / width) / len(place)
    low, high = place.min() - gap, place.max() + gap
    lowest = round(low)
    n_cells = round(high) - lowest + 1
    covered = np.diff(np.clip(lowest - 0.5 + np.arange(n_cells + 1), low, high)) + 1e-6
    cell = np.rint(place).astype(np.int64) - lowest
    side = math.sqrt(np.prod(np.ptp(xy, axis=0) + _MARGIN))
    density = covered * _smooth_density(np.bincount(cell, minlength=n_cells), covered, width, side)

    xy, cell = xy[wanted], cell[wanted]
    first, stop = _stretches(xy, cell, n_cells, round(_LONGEST_LINE / width))
    offsets = offsets_of(stop - first)
    require_memory(200.0 * offsets[-1], f"the lines of {len(z):,} tracers", "give fewer")
    cells = np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], stop - first)
    cumulative = np.append(0, np.cumsum(density))
    share = density[cells] / np.repeat(cumulative[stop] - cumulative[first], stop - first)
    counts = np.zeros(len(cells))
    counts[offsets[:-1] + cell - first] = 1
    return Survey(
        xy,
        offsets,
        z=origin + width * (lowest + cells),
        values=1 - counts / share,
        sigma=share**-0.5,
        quantity=like.quantity,
        kms_per_mpc=like.kms_per_mpc,
        frame=like.frame,
        continuum_sigma=np.full((len(xy), 1), np.inf),
    )


def _stretches(xy: Floats, cell: Any, n_cells: int, longest: int) -> tuple[Any, Any]:
    """The first cell and the end of the stretch of its line that holds each tracer.

    A deep catalogue's lines are cut at places that do not depend on the redshifts, and that differ
    from line to line so as to leave no seam.
    """
    if n_cells <= 1.25 * longest:
        return np.zeros_like(cell), np.full_like(cell, n_cells)
    shift = (hash_of_position(xy) * longest).astype(np.int64)
    first = cell - (cell - shift) % longest
    return np.maximum(first, 0), np.minimum(first + longest, n_cells)


def _smooth_density(counts: Any, covered: Floats, width: float, side: float) -> Floats:
    """The catalogue's spread over the cells, without the structure of a field of this ``side``.

    One structure can fill a narrow field, so that needs a longer average than a wide one. Any
    average must also hold some hundred tracers. The end cells are only partly ``covered``.
    """
    from scipy.ndimage import gaussian_filter1d

    length = max(30 + 2500 / side, 40 * width * len(counts) / counts.sum())  # h⁻¹ Mpc
    cells = min(length / width, len(counts))

    def local_mean(values: Floats) -> Floats:
        total = gaussian_filter1d(np.array([values * covered, covered]), cells, mode="constant")
        return np.asarray(total[0] / total[1])

    # A straight line through the counts near each cell follows a slope to the catalogue's ends.
    place = np.arange(len(counts), dtype=float)
    rates = counts / covered
    level, centre = local_mean(rates), local_mean(place)
    variance = local_mean(place**2) - centre**2
    slope = (local_mean(place * rates) - level * centre) / (variance + 1e-9)
    return np.maximum(level + slope * (place - centre), level / 3) + 1e-3 * float(counts.mean())
