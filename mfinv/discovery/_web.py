"""The cosmic web of a map, from the tidal tensor, as more layers of it."""

import dataclasses
import math
import threading

import numpy as np
from scipy import fft

from mfinv._support import Floats, Ints, Progress, number, require_memory
from mfinv.discovery._field import Field
from mfinv.errors import option
from mfinv.io import Map
from mfinv.io.maps import Setting, repeat_warnings
from mfinv.parallel import in_parallel

WEB_TYPES = "void", "sheet", "filament", "node"
WEB_THRESHOLD = 0.2

_PADDING = 10  # smoothing lengths
_BYTES_PER_CELL = 60.0


def cosmic_web(
    map: Map,
    layer: str | None = None,
    *,
    smoothing: float | None = None,
    threshold: float = WEB_THRESHOLD,
) -> Map:
    """Classify each voxel by the number of axes along which gravity squeezes it.

    Parameters
    ----------
    map : Map
        Its warnings are issued again, and stay with the result.
    layer : str, optional
        The default is the map's matter, if it has any, and otherwise its mean.
    smoothing : float, optional
        As for :func:`find_structures`.
    threshold : float
        An axis counts if the tidal tensor's eigenvalue exceeds this, in units of the smoothed
        field's rms. The default leaves a fifth of a Gaussian field in voids.

    Returns
    -------
    Map
        With the layer ``"web"``: 0 in voids, 1 in sheets, 2 in filaments, 3 in nodes, and NaN
        outside the survey. With samples there are also ``"void_probability"``,
        ``"sheet_probability"``, ``"filament_probability"`` and ``"node_probability"``, and
        ``"web"`` is the likeliest type. Settings such as ``void_prior_probability`` then give
        what chance alone would: each type's probability at a random place in the survey.
    """
    field = _source(map, layer)
    repeat_warnings(map)
    return _with_web(field, smoothing, number(threshold, option("threshold")))


def with_web(map: Map, smoothing: float | None) -> Map:
    """The map itself if it has a web, and otherwise with the default one."""
    return map if "web" in map.layers else _with_web(_source(map, None), smoothing, WEB_THRESHOLD)


def _with_web(field: Field, smoothing: float | None, threshold: float) -> Map:
    map, samples = field.map, field.samples
    sign, length = field.sign, field.chosen_smoothing(smoothing)
    volume = field.volume(length)
    tides = TidalTensor(map.grid.shape, volume.steps, _PADDING * max(length, *volume.steps))

    def classify(values: Floats) -> Ints:
        departure, _ = volume.departure(values)
        return tides.types(departure * (sign / (volume.rms(departure) or 1)), threshold)

    if samples is None:
        layers = {"web": classify(field.values).astype(float)}
    else:
        votes, lock = np.zeros((len(WEB_TYPES), *map.grid.shape)), threading.Lock()

        def vote(index: int, _: int) -> None:
            chosen = np.equal.outer(range(len(WEB_TYPES)), classify(samples[index]))
            with lock:
                np.add(votes, chosen, out=votes)
            progress.advance()

        with Progress("classifying", len(samples), "sample") as progress:
            in_parallel(vote, len(samples), np.inf)
        layers = {"web": votes.argmax(axis=0).astype(float)} | {
            f"{name}_probability": share / len(samples)
            for name, share in zip(WEB_TYPES, votes, strict=True)
        }
    for values in layers.values():
        values[~volume.surveyed] = np.nan
    settings: dict[str, Setting] = {
        "web_layer": field.name,
        "web_smoothing": length,
        "web_threshold": threshold,
    }
    for name in WEB_TYPES if samples is not None else ():
        chance = float(np.nanmean(layers[f"{name}_probability"]))
        settings[f"{name}_prior_probability"] = round(chance, 3)
    stale = {f"{name}{kind}_probability" for name in WEB_TYPES for kind in ("", "_prior")}
    kept_layers = {name: layer for name, layer in map.layers.items() if name not in stale}
    kept_settings = {name: value for name, value in map.settings.items() if name not in stale}
    return dataclasses.replace(map, layers=kept_layers | layers, settings=kept_settings | settings)


def _source(map: Map, layer: str | None) -> Field:
    """The layer asked for, or else the matter, unless only the flux has samples."""
    named = Field.of(map, layer)
    matter = Field.of_matter(map) if layer is None else None
    if matter is None or (matter.samples is None and named.samples is not None):
        return named
    return matter


class TidalTensor:
    """Classifies fields of one shape by the number of axes along which gravity squeezes them.

    ``padding`` is the empty space, in h⁻¹ Mpc, that keeps opposite faces from feeling each other.
    """

    def __init__(self, shape: tuple[int, ...], steps: Floats, padding: float) -> None:
        self._shape = shape
        self._padded = [
            fft.next_fast_len(n + min(math.ceil(padding / step), n), real=True)
            for n, step in zip(shape, steps, strict=True)
        ]
        require_memory(_BYTES_PER_CELL * math.prod(self._padded), "this web", "use larger voxels")
        frequencies = zip(
            (fft.fftfreq, fft.fftfreq, fft.rfftfreq), self._padded, steps, strict=True
        )
        self._k = np.ix_(*(of(n, step).astype(np.float32) for of, n, step in frequencies))

    def types(self, density: Floats, threshold: float) -> Ints:
        """How many eigenvalues of ``∂ᵢ∂ⱼ ∇⁻² density`` exceed ``threshold``, in each voxel."""
        (kx, ky, kz), (nx, ny, nz) = self._k, self._shape
        squares = kx**2 + ky**2 + kz**2
        squares[0, 0, 0] = np.inf
        potential = fft.rfftn(density.astype(np.float32), self._padded) / squares
        xx, yy, xy, xz, yz = (
            fft.irfftn(potential * (a * b), self._padded, overwrite_x=True)[:nx, :ny, :nz].copy()
            for a, b in ((kx, kx), (ky, ky), (kx, ky), (kx, kz), (ky, kz))
        )
        zz = density.astype(np.float32) - xx - yy
        for diagonal in (xx, yy, zz):
            diagonal -= threshold
        # By Descartes' rule, each positive eigenvalue is a change of sign in the characteristic
        # polynomial, which costs far less than the eigenvalues would.
        trace = xx + yy + zz
        minors = xx * yy + yy * zz + zz * xx - xy**2 - xz**2 - yz**2
        determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - 2 * yz * xz) - yy * xz**2
        first, second, third = trace > 0, minors <= 0, determinant > 0
        return np.asarray(first.astype(np.int8) + (first != second) + (second != third))
