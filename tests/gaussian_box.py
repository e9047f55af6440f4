"""Forests and tracers in a periodic Gaussian box, made by FFT and by no code of ForestPrior."""

import functools

import forest_theory as theory
import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

import mfinv

SHAPE, CELL = (96, 96, 320), 1.0
SEEN = 48  # cells across: the rest keeps the box's periodic images away


@functools.lru_cache(maxsize=1)
def _waves():
    across, along = (
        2 * np.pi * fft.fftfreq(SHAPE[0], CELL),
        2 * np.pi * fft.rfftfreq(SHAPE[2], CELL),
    )
    size = np.hypot(np.hypot(across[:, None], across)[..., None], along).clip(1e-5)
    return size, along / size


@functools.lru_cache(maxsize=1)
def _flux(seed):
    """Waves across the line of sight that are finer than a cell belong to single columns."""
    power, along = theory.flux_power(*_waves()), 2 * np.pi * fft.rfftfreq(SHAPE[2], CELL)
    k = np.hypot(theory.K[:, None], along)
    line_power = (theory.K * theory.WEIGHTS) @ theory.flux_power(k, along / k) / (2 * np.pi)
    finer = line_power - power.mean(axis=(0, 1)) / CELL**2
    white = fft.rfft(np.random.default_rng([seed, 2]).standard_normal((SEEN, SEEN, SHAPE[2])))
    return fft.irfft(white * np.sqrt(finer.clip(0) / CELL)) - _field(power, seed)


def _field(power, seed):
    white = fft.rfftn(np.random.default_rng(seed).standard_normal(SHAPE))
    return fft.irfftn(white * np.sqrt(power / CELL**3), SHAPE)[:SEEN, :SEEN]


def forests(n_sightlines, sigma, fwhm, seed=0, strength=1.0):
    """With the published bias times ``strength``."""
    flux, rng = strength * _flux(seed), np.random.default_rng([seed, 1])
    i, j = np.divmod(rng.choice(SEEN**2, n_sightlines, replace=False), SEEN)
    values = gaussian_filter1d(flux[i, j], fwhm / 2.355 / theory.KMS_PER_MPC / CELL, mode="wrap")
    values += rng.normal(0, sigma, values.shape)
    xy, z = np.column_stack([i, j]) * CELL, np.arange(SHAPE[2]) * CELL
    return mfinv.Survey.from_arrays(xy, z, values, sigma, "delta", theory.KMS_PER_MPC)


def tracers(n, bias, scatter, offset, seed=0):
    """Lognormal ones, which follow linear theory on large scales. Their errors are in km/s."""
    k, mu = _waves()
    contrast = _field((bias + 0.97 * mu**2) ** 2 * theory.matter_power(k) * np.exp(-(k**2)), seed)
    rng, chance = np.random.default_rng(2), np.exp(contrast.ravel())
    cells = np.unravel_index(rng.choice(chance.size, n, p=chance / chance.sum()), contrast.shape)
    points = (np.transpose(cells) + rng.uniform(-0.5, 0.5, (n, 3))) * CELL
    points[:, 2] += rng.normal(offset, scatter, n) / theory.KMS_PER_MPC
    return points
