"""Parts of a survey, as MPI ranks hold them. Unlike a whole survey, a part may be empty."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfinv._support import Bools, Floats, Ints, elements_of, offsets_of
from mfinv.survey._survey import Survey, sightline_arrays


def take(survey: Survey, lines: Ints) -> Survey:
    """These sightlines, in this order."""
    pixels: Ints | Bools
    if (np.diff(lines) > 0).all():  # a mask is far cheaper than indices
        pixels = np.repeat(np.isin(np.arange(survey.n_sightlines), lines), np.diff(survey.offsets))
    else:
        pixels = elements_of(survey.offsets, lines)
    return dataclasses.replace(
        survey,
        offsets=offsets_of(np.diff(survey.offsets)[lines]),
        z=survey.z[pixels],
        values=survey.values[pixels],
        sigma=survey.sigma[pixels],
        _given=None,
        **sightline_arrays(survey, lines),
    )


def emptied(survey: Survey) -> Survey:
    """No sightlines, but the same quantity, frame and notes."""
    return take(survey, np.empty(0, dtype=int))


def kept(survey: Survey, keep: Bools) -> Survey:
    """``survey.where(keep)``, even if that leaves nothing."""
    if keep.all():
        return survey
    return survey.where(keep) if keep.any() else emptied(survey)


def joined(parts: Sequence[Survey]) -> Survey:
    """The parts' sightlines, one part after another."""
    arrays = end_to_end(parts, ("xy", "z", "values", "sigma"))
    arrays |= joined_extras(parts, [len(part.xy) for part in parts])
    return dataclasses.replace(parts[0], **arrays)


def joined_extras(parts: Sequence[Any], n_rows: Sequence[int]) -> dict[str, Any]:
    """The ``continuum_sigma`` and ``fwhm`` of parts end to end, if any part has them.

    The other parts are given an exact continuum and an unknown resolution.
    """
    bounds = offsets_of(n_rows)
    arrays: dict[str, Any] = {}
    if n_terms := [p.continuum_sigma.shape[1] for p in parts if p.continuum_sigma is not None]:
        arrays["continuum_sigma"] = np.zeros((bounds[-1], max(n_terms)))
    if any(part.fwhm is not None for part in parts):
        arrays["fwhm"] = np.full(bounds[-1], np.nan)
    for part, rows in zip(parts, map(slice, bounds[:-1], bounds[1:]), strict=True):
        if (terms := part.continuum_sigma) is not None:
            arrays["continuum_sigma"][rows, : terms.shape[1]] = terms
        if part.fwhm is not None:
            arrays["fwhm"][rows] = part.fwhm
    return arrays


def end_to_end(parts: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """The named arrays of ragged parts concatenated, and the offsets that go with them."""
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return arrays | {"offsets": offsets_of(np.concatenate([np.diff(p.offsets) for p in parts]))}


def hash_of_position(positions: Floats) -> Floats:
    """For each position a number in [0, 1) that looks random, and is the same on every rank."""
    # Adding zero turns −0.0 into 0.0. The loop stirs the bits of both numbers together.
    x, y = np.ascontiguousarray((positions + 0.0).T, dtype=np.float64).view(np.uint64)
    for _ in range(2):
        x = (x ^ (x >> np.uint64(29)) ^ y) * np.uint64(0x9E3779B97F4A7C15)
        y = y >> np.uint64(31)
    return np.asarray((x >> np.uint64(11)) / 2.0**53)


def digest(survey: Survey) -> str:
    """A fingerprint of the data."""
    hasher = hashlib.sha256()
    for array in (survey.xy, survey.offsets, survey.z, survey.values, survey.sigma):
        hasher.update(np.ascontiguousarray(array).reshape(-1).data)
    return hasher.hexdigest()
