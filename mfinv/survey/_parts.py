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
    return dataclasses.replace(parts[0], **arrays, **stated(parts, [len(p.xy) for p in parts]))


def stated(parts: Sequence[Any], n_rows: Sequence[int]) -> dict[str, Any]:
    """The ``continuum_sigma`` and ``fwhm`` of parts end to end, which not all need state."""
    arrays: dict[str, Any] = {}
    rows = list(map(slice, offsets_of(n_rows)[:-1], offsets_of(n_rows)[1:]))
    if terms := [
        (own, p.continuum_sigma)
        for own, p in zip(rows, parts, strict=True)
        if p.continuum_sigma is not None
    ]:
        arrays["continuum_sigma"] = np.zeros((sum(n_rows), max(t.shape[1] for _, t in terms)))
        for own, sigma in terms:
            arrays["continuum_sigma"][own, : sigma.shape[1]] = sigma
    if any(part.fwhm is not None for part in parts):
        arrays["fwhm"] = np.empty(sum(n_rows))
        for own, part in zip(rows, parts, strict=True):
            arrays["fwhm"][own] = np.nan if part.fwhm is None else part.fwhm
    return arrays


def end_to_end(parts: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """The named arrays of ragged parts concatenated, and the offsets that go with them."""
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return arrays | {"offsets": offsets_of(np.concatenate([np.diff(p.offsets) for p in parts]))}


def hash_of_position(positions: Floats) -> Floats:
    """For each position a number in [0, 1) that looks random, and is the same on every rank."""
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
