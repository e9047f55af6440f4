"""Run a model by itself, to make mock spectra."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, VELOCITY, Floats, finite_floats, flatten, require_memory
from mfinv.errors import InputError
from mfinv.models._base import as_model, bind, needs_of, respond
from mfinv.models._protocol import AnyModel
from mfinv.models._thermal import Thermal
from mfinv.survey import Profiles, Survey

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame

_MOST_REFINEMENT = 64
_NODES_AT_ONCE = 1 << 18


def forward(
    model: AnyModel,
    z: ArrayLike,
    log_density: ArrayLike,
    *,
    velocity: ArrayLike | None = None,
    pixels: ArrayLike | None = None,
    periodic: bool = False,
    quantity: str = "flux",
    kms_per_mpc: float = 100.0,
    frame: SkyFrame | None = None,
) -> Floats:
    """The noiseless spectra that a model predicts for given gas.

    Parameters
    ----------
    model : model
        Such as :class:`Thermal`. Its instrument is included.
    z : array_like, shape (N,)
        Where the gas is given, in rising order. Between these points it is interpolated linearly.
    log_density : array_like, shape (..., N)
        ln ρ/ρ̄ on each sightline, or for :class:`Linear` the field itself.
    velocity : array_like, optional
        Peculiar velocities in km/s, shaped like ``log_density``, for :class:`Thermal`. They take
        the place of the model's own.
    pixels : array_like, shape (n,), optional
        Where to observe, in rising order; by default at ``z``.
    periodic : bool
        Whether the gas repeats, as in a simulated box. If not, it continues at its end values.
    quantity, kms_per_mpc, frame
        As for :class:`Survey`.

    Returns
    -------
    ndarray, shape (..., n)

    Examples
    --------
    >>> import mfinv
    >>> mfinv.forward(mfinv.Thermal(0.5), [0.0, 1.0], [0.0, 0.0]).round(3)  # uniform gas
    array([0.607, 0.607])
    """
    z = _rising(z, "z")
    pixels = z if pixels is None else _rising(pixels, "pixels")
    gas = finite_floats(log_density, "log_density")
    if gas.shape[-1:] != z.shape or len(z) < 2:
        raise InputError(f"log_density has shape {gas.shape}, but z has {len(z)} points")
    if not gas.size:
        raise InputError(f"log_density has shape {gas.shape}, which holds no sightline")
    fields = [gas.reshape(-1, len(z))]
    moving = _velocity_of(model, velocity, gas.shape)
    if moving is not None:
        assert isinstance(model, Thermal)
        model = dataclasses.replace(model, velocity="floating")
        fields.append(moving)

    def survey_of(n_lines: int) -> Survey:
        blank = np.ones((n_lines, len(pixels)))
        return Survey.from_arrays(
            np.zeros((n_lines, 2)), pixels, blank, 1, quantity, kms_per_mpc, frame
        )

    one_line = survey_of(1)
    needs = needs_of(model, one_line)
    spacing = (z[-1] - z[0]) / (len(z) - 1)
    nodes = pixels
    if needs.step is not None:
        finest, padding = min(needs.step, float(np.diff(z).min()) * (1 + 1e-4)), needs.padding
        if isinstance(model, Thermal):
            scale = one_line.kms_per_mpc
            own = model._needs_of_gas(z * scale, fields[0], moving)
            # Lines that are narrower still are the faintest, and widening them conserves τ.
            finest = min(finest, max((own.step or 0) / scale, needs.step / 4))
            padding += own.padding / scale
        step = spacing / min(math.ceil(spacing / finest), _MOST_REFINEMENT)
        low, high = (pixels[0] - padding - z[0]) / step, (pixels[-1] + padding - z[0]) / step
        require_memory(800 * (high - low), "the model's lattice", "observe a shorter stretch")
        nodes = z[0] + step * np.arange(math.floor(low), math.ceil(high) + 1)
    period = len(z) * spacing if periodic else None
    spectra = np.empty((len(fields[0]), len(pixels)))
    batch = max(1, _NODES_AT_ONCE // len(nodes))
    for start in range(0, len(spectra), batch):
        rows = slice(start, start + batch)
        sampled = np.array(
            [[np.interp(nodes, z, r, period=period) for r in f[rows]] for f in fields]
        )
        survey = survey_of(sampled.shape[1])
        if needs.step is None and as_model(model).respond is not None:
            prediction = respond(model, sampled.ravel(), survey).prediction
        else:
            prediction = bind(model, survey, nodes)(sampled).prediction
        spectra[rows] = prediction.reshape(-1, len(pixels))
    return spectra.reshape(*gas.shape[:-1], len(pixels))


def _rising(values: ArrayLike, name: str) -> Floats:
    array = finite_floats(values, name, LENGTH)
    if array.ndim != 1 or array.size == 0 or (np.diff(array) <= 0).any():
        raise InputError(f"{name} must be a 1D array in rising order")
    return array


def _velocity_of(model: AnyModel, velocity: Any, shape: tuple[int, ...]) -> Floats | None:
    if not isinstance(model, Thermal):
        if velocity is not None:
            raise InputError(f"{type(model).__name__} ignores velocities: use Thermal")
        return None
    velocity = model.velocity if velocity is None else velocity
    if velocity is None:
        return None
    if callable(velocity) or isinstance(velocity, str | Profiles):
        raise InputError(f"the model's velocity is {velocity!r:.40}: pass velocity= as an array")
    array = finite_floats(velocity, "velocity", VELOCITY)
    rows = array.reshape(-1, shape[-1]) if array.shape == shape else array
    lengths = np.full(math.prod(shape[:-1]), shape[-1])
    return flatten(rows, lengths, "velocity").reshape(-1, shape[-1])
