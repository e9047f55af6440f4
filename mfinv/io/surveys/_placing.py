"""Join the pixels of all files, and place them in one frame as a survey."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.errors import InputError
from mfinv.io.formats import Log
from mfinv.io.surveys._pixels import Pixels
from mfinv.parallel import Team
from mfinv.sky import SkyFrame
from mfinv.survey import Survey, hash_of_position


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
