"""What every reader hands on, and how the pixels of all files become one survey."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfinv._support import Bools, Floats, Ints
from mfinv.errors import InputError
from mfinv.io.formats import Log
from mfinv.parallel import Team
from mfinv.sky import SkyFrame
from mfinv.survey import SIGHTLINE_EXTRAS, Survey, hash_of_position, joined_extras

NOISELESS = "the sightlines are noiseless: sigma is 0, which the option 'sigma_floor' raises"
# Sizes in h⁻¹ Mpc beyond which a unit must be wrong. One absorption line is about as deep as the
# first, the second reaches past redshift 10, and the third is 3″ between neighbouring sources.
_LEAST_DEPTH, _MOST_DEPTH, _LEAST_SEPARATION = 0.3, 7000.0, 0.05


@dataclass(frozen=True)
class Pixels:
    """Runs of pixels, each run at one position.

    On the sky a position is RA and Dec in degrees (NaN if unknown) and the depth is a redshift.
    Otherwise they are ``x, y`` and ``z``. The last three fields are those of a
    :class:`Survey`, with one row a run.
    """

    positions: Floats
    lengths: Ints
    depth: Floats
    values: Floats
    sigma: Floats
    quantity: str
    on_sky: bool
    kms_per_mpc: float | None = None
    continuum_sigma: Floats | None = None
    fwhm: Floats | None = None
    source_redshift: Floats | None = None

    @classmethod
    def of_rows(
        cls, columns: Sequence[Floats], keep: Bools, quantity: str, on_sky: bool, **extras: Any
    ) -> Pixels:
        """From five columns with one row a pixel: two of position, depth, value and σ.

        A run takes any ``extras``, such as ``fwhm``, from its first row.
        """
        first, second, depth, values, sigma = (column[keep] for column in columns)
        is_start = np.ones(len(depth), dtype=bool)
        is_start[1:] = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
        positions = np.column_stack([first[is_start], second[is_start]])
        lengths = np.diff(np.flatnonzero(is_start), append=len(depth))
        of_runs = {name: rows[keep][is_start] for name, rows in extras.items() if rows is not None}
        return cls(positions, lengths, depth, values, sigma, quantity, on_sky, **of_runs)

    @classmethod
    def joined(cls, parts: Sequence[Pixels]) -> Pixels:
        """Several parts of the same quantity and coordinates, end to end."""
        if len(parts) == 1:
            return parts[0]
        names = ("positions", "lengths", "depth", "values", "sigma")
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in names
        }
        arrays |= joined_extras(parts, [len(part.lengths) for part in parts])
        return dataclasses.replace(parts[0], **arrays)

    def each(self, per_run: NDArray[Any]) -> NDArray[Any]:
        """Spread one value a run over the run's pixels."""
        return np.repeat(per_run, self.lengths)

    def where(self, keep: Bools) -> Pixels:
        """The pixels where ``keep`` is true, and the runs that still have one."""
        if keep.all() and self.lengths.all():
            return self
        kept_before = np.append(0, np.cumsum(keep))
        lengths = np.diff(kept_before[np.cumsum(self.lengths)], prepend=0)
        return dataclasses.replace(
            self,
            positions=self.positions[lengths > 0],
            lengths=lengths[lengths > 0],
            depth=self.depth[keep],
            values=self.values[keep],
            sigma=self.sigma[keep],
            **self.extras_of(lengths > 0),
        )

    def extras_of(self, runs: Ints | Bools) -> dict[str, Any]:
        """The arrays that have one row a run, as far as the files state them, for some runs."""
        arrays = {name: getattr(self, name) for name in SIGHTLINE_EXTRAS}
        return {name: array[runs] for name, array in arrays.items() if array is not None}


def join(parts: Mapping[str, Pixels], log: Log, team: Team) -> Pixels:
    """One set of pixels from the files', which must be of one kind.

    Among MPI ranks each ends with whole sightlines, whichever rank read their pixels.
    """
    own = [(name, _kind(part), _digest(part)) for name, part in parts.items()]
    files = [file for of_rank in team.gather(own) for file in of_rank]
    (first_name, first_kind, _), *others = files
    for name, kind, _ in others:
        if kind != first_kind:
            raise InputError(
                f"{name} holds {kind}, but {first_name} holds {first_kind}; read them separately"
            )
    distinct: dict[bytes, str] = {}
    for name, _, digest in files:
        if digest and distinct.setdefault(digest, name) != name:
            log.warn(f"skipped {name}: it repeats {distinct[digest]}")
    log.pool(team)
    if not distinct:
        names = first_name + (f" and {len(others):,} more" if others else "")
        raise InputError(f"{names}: no usable pixel ({log.drop_summary() or 'there are no rows'})")
    used = [parts[name] for name, _, digest in own if distinct.get(digest) == name]
    return Pixels.joined(used if team.size == 1 else _traded(used, team))


def place(
    pixels: Pixels, cosmology: Any, frame: SkyFrame | None, kms_per_mpc: Any, team: Team
) -> Survey:
    """The survey of these pixels, through a frame if they are on the sky."""
    xy, z = pixels.positions, pixels.depth
    if pixels.on_sky:
        if kms_per_mpc is not None:
            raise InputError("kms_per_mpc does not apply on the sky, where the cosmology sets it")
        frame = frame or _frame_for(pixels, cosmology, team)
        xy = np.zeros_like(xy) if np.isnan(xy).any() else frame.xy(*xy.T)
        z, kms_per_mpc = frame.z(z), frame.kms_per_mpc
    elif cosmology is not None or frame is not None:
        raise InputError("a cosmology or a frame does not apply to files of x, y and z")
    elif kms_per_mpc is None:
        kms_per_mpc = pixels.kms_per_mpc or Survey.kms_per_mpc
    if not len(z):  # an MPI rank's part may be empty
        none = np.empty(0)
        survey = Survey(
            xy, np.zeros(1, dtype=int), none, none, none, pixels.quantity, kms_per_mpc, frame
        )
        return dataclasses.replace(survey, **pixels.extras_of(np.empty(0, dtype=int)))
    x, y = map(pixels.each, xy.T)
    values, sigma = pixels.values, pixels.sigma
    survey = Survey.from_pixels(x, y, z, values, sigma, pixels.quantity, kms_per_mpc, frame)
    return dataclasses.replace(survey, **pixels.extras_of(_run_of_each_sightline(survey, xy)))


def warn_of_absurd_size(survey: Survey, log: Log, team: Team) -> None:
    """Warn of a survey whose size shows that a unit was mistaken."""
    own = [
        (axis.min(initial=np.inf), axis.max(initial=-np.inf)) for axis in (*survey.xy.T, survey.z)
    ]
    ends = np.array(team.gather(own))
    *sides, depth = ends[:, :, 1].max(axis=0) - ends[:, :, 0].min(axis=0)
    n_sightlines, n_pixels = team.sum(survey.n_sightlines), team.sum(survey.n_pixels)
    remedy = "check the unit of its positions, which the option 'columns' can state"
    if depth > _MOST_DEPTH or (depth < _LEAST_DEPTH and n_pixels >= 20 * n_sightlines):
        log.warn(f"the survey is {depth:.3g} Mpc/h deep; {remedy}")
    elif n_sightlines >= 10 and max(sides) < _LEAST_SEPARATION * np.sqrt(n_sightlines):
        log.warn(f"the survey is only {max(sides):.3g} Mpc/h wide; {remedy}")


def _traded(parts: list[Pixels], team: Team) -> list[Pixels]:
    """Send each run of pixels to the rank that its position belongs to."""
    parcels: list[list[Pixels]] = [[] for _ in range(team.size)]
    for part in parts:
        owner = part.each((hash_of_position(part.positions) * team.size).astype(np.int32))
        for rank, parcel in enumerate(parcels):
            parcel.append(part.where(owner == rank))
    return [part for parcel in team.exchange(parcels) for part in parcel]


def _run_of_each_sightline(survey: Survey, xy: Floats) -> Ints:
    """The first of the runs at ``xy`` that went into each sightline."""
    keys = xy[:, 0] + 1j * xy[:, 1]
    order = np.argsort(keys, kind="stable")
    return order[np.searchsorted(keys[order], survey.xy[:, 0] + 1j * survey.xy[:, 1])]


def _frame_for(pixels: Pixels, cosmology: Any, team: Team) -> SkyFrame:
    """A frame centred on the pixels. One sightline alone is laid out in velocity."""
    mean_redshift = team.sum(float(pixels.depth.sum())) / team.sum(len(pixels.depth))
    reference = max(round(mean_redshift, 3), 0.001)
    ra, dec = np.concatenate(team.gather(np.unique(pixels.positions, axis=0))).T
    if np.isnan(ra).any():
        return SkyFrame.around(None, None, reference, cosmology, "velocity")
    return SkyFrame.around(
        ra, dec, reference, cosmology, "velocity" if len(ra) == 1 else "distance"
    )


def _digest(pixels: Pixels) -> bytes:
    """Tells a file from its copies; empty if it has no pixels."""
    sample = (pixels.positions, pixels.depth[:1000], pixels.values[:1000], pixels.lengths)
    content = b"".join(array.tobytes() for array in sample)
    return hashlib.blake2b(content).digest() if content else b""


def _kind(pixels: Pixels) -> str:
    scale = f" ({pixels.kms_per_mpc:g} km/s per Mpc/h)" if pixels.kms_per_mpc else ""
    return f"{pixels.quantity} {'on the sky' if pixels.on_sky else 'at x, y, z'}{scale}"
