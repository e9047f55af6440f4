"""Join the pixels of all files, and place them in one frame as a survey."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfinv.errors import InputError
from mfinv.io._log import Log
from mfinv.io._pixels import Pixels
from mfinv.sky import SkyFrame
from mfinv.survey import Survey


def join(parts: Mapping[str, Pixels], log: Log) -> Pixels:
    """One set of pixels from the files', which must be of one kind."""
    (first_name, first), *others = parts.items()
    for name, part in others:
        if _kind(part) != _kind(first):
            raise InputError(
                f"{name} holds {_kind(part)}, but {first_name} holds {_kind(first)}; "
                "read them separately"
            )
    distinct: dict[bytes, str] = {}
    for name, part in parts.items():
        if len(part.depth):
            sample = (part.positions, part.depth[:1000], part.values[:1000], part.lengths)
            digest = hashlib.blake2b(b"".join(array.tobytes() for array in sample)).digest()
            if distinct.setdefault(digest, name) != name:
                log.warn(f"skipped {name}: it repeats {distinct[digest]}")
    if not distinct:
        names = first_name + (f" and {len(others):,} more" if others else "")
        raise InputError(f"{names}: no usable pixel ({log.drop_summary() or 'there are no rows'})")
    return Pixels.joined([parts[name] for name in distinct.values()])


def place(pixels: Pixels, cosmology: Any, frame: SkyFrame | None, kms_per_mpc: Any) -> Survey:
    """The survey of these pixels, through a frame if they are on the sky."""
    xy, z = pixels.positions, pixels.depth
    if pixels.on_sky:
        if kms_per_mpc is not None:
            raise InputError("kms_per_mpc does not apply on the sky, where the cosmology sets it")
        frame = frame or _frame_for(pixels, cosmology)
        xy = np.zeros_like(xy) if np.isnan(xy).any() else frame.xy(*xy.T)
        z, kms_per_mpc = frame.z(z), frame.kms_per_mpc
    elif cosmology is not None or frame is not None:
        raise InputError("a cosmology or a frame does not apply to files of x, y and z")
    elif kms_per_mpc is None:
        kms_per_mpc = pixels.kms_per_mpc or Survey.kms_per_mpc
    x, y = map(pixels.each, xy.T)
    values, sigma = pixels.values, pixels.sigma
    return Survey.from_pixels(x, y, z, values, sigma, pixels.quantity, kms_per_mpc, frame)


def _frame_for(pixels: Pixels, cosmology: Any) -> SkyFrame:
    """A frame centred on the pixels. One sightline alone is laid out in velocity."""
    ra, dec = pixels.positions.T
    reference = max(round(float(pixels.depth.mean()), 3), 0.001)
    if np.isnan(ra).any():
        return SkyFrame.around(None, None, reference, cosmology, "velocity")
    alone = not np.ptp(pixels.positions, axis=0).any()
    ra, dec = np.unique(pixels.positions, axis=0).T
    return SkyFrame.around(ra, dec, reference, cosmology, "velocity" if alone else "distance")


def _kind(pixels: Pixels) -> str:
    scale = f" ({pixels.kms_per_mpc:g} km/s per Mpc/h)" if pixels.kms_per_mpc else ""
    return f"{pixels.quantity} {'on the sky' if pixels.on_sky else 'at x, y, z'}{scale}"
