"""A mock of DESI's forests as picca's delta files, in any size, and the field behind it."""

import math
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

import mfinv
from mfinv.sky import LYMAN_ALPHA, SkyFrame

N_FORESTS, N_PIXELS = 820_000, 570
PER_SQUARE_DEGREE = 60
FWHM = 140.0  # km/s
FRAME = SkyFrame.around(180.0, 30.0, 2.35)
WAVELENGTHS = 3600.0 + 0.8 * np.arange(2300)
_Z = FRAME.z(WAVELENGTHS / LYMAN_ALPHA - 1)
_FILE_DEGREES = 3.7  # the side of one of picca's HEALPix pixels
_DRAWN_AT_ONCE = 12_000


def write_deltas(folder, n_forests, seed=0):
    """Write them over a patch of sky that is 1.6 times as long as it is high."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    angles = _directions(n_forests, rng)
    tile = np.unique(np.degrees(angles) // _FILE_DEGREES, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(tile, kind="stable")
    xy, bounds = FRAME.radius * angles[order], np.append(0, np.cumsum(np.bincount(tile)))
    files = np.arange(len(bounds) - 1)
    for batch in np.array_split(files, min(math.ceil(n_forests / _DRAWN_AT_ONCE), len(files))):
        first = bounds[batch[0]]
        field = _draw(seed, observed=xy[first : bounds[batch[-1] + 1]])[0]
        for file in batch:
            own = np.arange(bounds[file], bounds[file + 1])
            _write(Path(folder) / f"delta-{file}.fits", xy[own], field[own - first], rng)


def write_quasars(path, n_quasars, seed=0):
    """Write a catalogue over the same patch, which is dense where the same field absorbs."""
    rng = np.random.default_rng([seed, 1])
    xy, z = FRAME.radius * _directions(n_quasars, rng), _Z[:-4].reshape(-1, 8).mean(axis=1)
    places = []
    for some in np.array_split(xy, math.ceil(n_quasars / _DRAWN_AT_ONCE)):
        flux = _draw(seed, observed=some)[0][:, :-4].reshape(len(some), -1, 8).mean(axis=2)
        contrast = -2.5 * flux / flux.std(axis=0)  # about as strong as that of real quasars
        # Gumbel's trick picks one node of each line, with a chance of exp(contrast − z / 400).
        places.append(z[np.argmax(contrast - z / 400 + rng.gumbel(size=flux.shape), axis=1)])
    depth = np.concatenate(places) + rng.normal(0, 3.0, n_quasars)
    Table(FRAME.to_sky(np.column_stack([xy, depth])), names=("ra", "dec", "redshift")).write(path)


def _directions(n, rng):
    """Longitudes and latitudes in radians, at DESI's number in each square degree."""
    height = math.sqrt(n / PER_SQUARE_DEGREE * math.radians(1) ** 2 / 1.6)
    longitude = rng.uniform(-0.8 * height, 0.8 * height, n)
    return np.column_stack([longitude, np.arcsin(rng.uniform(-0.5, 0.5, n) * height)])


def truth(ra_dec, z, smoothing, seed=0):
    """The smoothed flux contrast in some directions, ``(len(ra_dec), len(z))``."""
    lines = mfinv.Lines(FRAME.xy(*ra_dec.T), z, FRAME)
    return _draw(seed, smoothed=lines, smoothing=smoothing)[1]


def _draw(seed, observed=((0, 0),), smoothed=None, smoothing=13.0):
    """One seed gives one universe, while the first and largest set of lines stays the same."""
    blur = FWHM / 2.355 / FRAME.kms_per_mpc
    prior = mfinv.ForestPrior(FRAME.reference_redshift, smoothing=smoothing)
    prior = prior.observed_through(blur, _Z[1] - _Z[0])
    anchor = mfinv.Lines(np.zeros((2 * _DRAWN_AT_ONCE, 2)), _Z[[0, 1, -1]] + [-100, 0, 100], FRAME)
    requests = [
        (anchor, "observed"),
        (mfinv.Lines(observed, _Z, FRAME), "observed"),
        (smoothed or anchor, "delta"),
    ]
    return [draws[0] for draws in prior.draw_jointly(requests, 1, seed)[1:]]


def _write(path, xy, field, rng):
    """Add noise and masks, and take out each forest's mean and slope as picca's fit does."""
    n = len(xy)
    first = (rng.exponential(320, n) % (len(WAVELENGTHS) - N_PIXELS)).astype(int)
    own = np.arange(n)[:, None], first[:, None] + np.arange(N_PIXELS)
    # Most spectra have a signal-to-noise ratio near 1, which is worse in the blue and at sky lines.
    sky = 1 + np.exp((3600 - WAVELENGTHS) / 150) + 2 * (np.arange(len(WAVELENGTHS)) % 211 < 4)
    sigma = rng.lognormal(-0.3, 0.7, (n, 1)).clip(0.08) * sky[own[1]]
    damped = rng.integers(0, 8 * N_PIXELS, (n, 1))
    weight = (np.abs(np.arange(N_PIXELS) - damped) > 15) / sigma**2
    delta = field[own] + sigma * rng.standard_normal(sigma.shape)
    fit = weight / (1 + 0.08 * weight)
    fit /= fit.sum(axis=1, keepdims=True)
    slope = own[1] - (fit * own[1]).sum(axis=1, keepdims=True)
    for shape in (np.ones_like(slope), slope):
        delta -= shape * ((fit * shape * delta).sum(axis=1) / (fit * shape**2).sum(axis=1))[:, None]

    ra, dec = np.radians(FRAME.ra_dec(xy)).T
    facts = {"RA": ra, "DEC": dec, "Z": WAVELENGTHS[first + N_PIXELS - 1] / 1200 - 1}
    facts |= {"ORDER": np.ones(n), "MEANRESO": np.full(n, FWHM / 2.355)}
    columns = [fits.Column(name, "D", array=values) for name, values in facts.items()]
    hdus = [
        fits.PrimaryHDU(),
        fits.ImageHDU(WAVELENGTHS, name="LAMBDA"),
        fits.BinTableHDU.from_columns(columns, name="METADATA"),
    ]
    for name, values in (("DELTA", delta), ("WEIGHT", weight)):
        image = np.full(field.shape, np.nan, dtype=np.float32)  # which halves the disk it needs
        image[own] = np.where(weight > 0, values, np.nan)
        hdus.append(fits.ImageHDU(image, name=name))
    fits.HDUList(hdus).writeto(path, overwrite=True)
