"""Raw spectra with known continua, and files like the archives' to hold them.

The continua are of another family than the one that mfinv fits: broken power laws, Lorentzian lines
at other places and of varied widths, and errors of redshift. Their numbers are invented.
"""

import gzip
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.signal import lfilter

from mfinv.io import becker_mean_flux

LOGLAM = 1e-4 * np.arange(35530, 40150)
WAVELENGTH = 10**LOGLAM
REDSHIFT = WAVELENGTH / 1215.67 - 1
# Centre and half-width in Å, and height over the power law.
LINES = {
    "quasar": [
        (1031, 8, 0.6), (1064, 7, 0.1), (1075, 6, 0.14), (1118, 6, 0.06), (1127, 6, 0.1),
        (1176, 5, 0.07), (1216, 7, 2.6), (1240, 8, 0.7), (1262, 6, 0.12), (1304, 7, 0.16),
        (1336, 6, 0.08), (1399, 10, 0.32), (1549, 12, 1.2), (1640, 12, 0.15),
    ],
    "galaxy": [
        (1037, 2, -0.45), (1063, 2, -0.12), (1084, 1.5, -0.3), (1123, 2, -0.15), (1134, 1.2, -0.15),
        (1144, 1.2, -0.15), (1176, 2, -0.35), (1192, 2.5, -0.4), (1217, 1.5, 2.0),
        (1260, 1.5, -0.45), (1303, 2, -0.45), (1334, 1.5, -0.45), (1394, 2, -0.35),
        (1549, 3, -0.4),
    ],
}  # fmt: skip
INTERLOPERS = ("star", "nearby galaxy")  # which a catalogue may take for distant sources
NEARBY_ABSORPTION = (3836, 3890, 3935, 3970, 4103, 4305, 4342, 4863, 5176, 5894)


@dataclass
class Mock:
    """One row a source, on ``WAVELENGTH``. Identifiers count up from ``first``."""

    ra: np.ndarray
    dec: np.ndarray
    redshift: np.ndarray
    continuum: np.ndarray
    flux: np.ndarray
    ivar: np.ndarray
    first: int = 1


def continuum(kind: str, redshift: float, rng: np.random.Generator) -> np.ndarray:
    """One source's, of any brightness."""
    if kind in INTERLOPERS:
        return interloper(kind, rng)
    rest = WAVELENGTH / (1 + redshift) * (1 + rng.normal(0, 1e-3 if kind == "quasar" else 3e-4))
    power = rng.normal(-1.5, 0.6) + (rest < 1200) * rng.normal(0.8, 0.4)
    centre, width, height = np.transpose(LINES[kind])
    width = width * rng.lognormal(0, 0.2)
    height = height * rng.lognormal(0, 0.3) * rng.lognormal(0, 0.2, len(height))
    lines = height / (1 + ((rest[:, None] - centre) / width) ** 2)
    shape = 1 + lines.sum(axis=1) if kind == "quasar" else np.exp(np.minimum(lines.sum(axis=1), 2))
    return rng.lognormal(1, 0.7) * (rest / 1200) ** power * shape


def interloper(kind: str, rng: np.random.Generator) -> np.ndarray:
    """A star's or a nearby galaxy's spectrum: a black body with a break, and lines of both."""
    is_star = kind == "star"
    rest = WAVELENGTH / (1 + (0 if is_star else rng.uniform(0.02, 0.7)))
    temperature = np.exp(rng.uniform(np.log(4000), np.log(20_000 if is_star else 10_000)))
    shape = (rest / 4000) ** -5 / np.expm1(1.4388e8 / (rest * temperature))
    shape *= 1 - rng.uniform(0, 0.5) / (1 + np.exp((rest - 3950) / 40))
    lines = [(at, rng.uniform(4, 12), -rng.uniform(0.1, 0.9)) for at in NEARBY_ABSORPTION]
    lines += [(rng.uniform(2300, 5500), 1.5, -rng.exponential(0.1)) for _ in range(150)]
    if not is_star:
        lines += [(at, 2.5, rng.exponential(0.7)) for at in (3728, 4863, 4960, 5008)]
    centre, width, height = np.transpose(lines)
    shape *= np.exp(np.exp(-(((rest[:, None] - centre) / width) ** 2) / 2) @ height)
    return rng.lognormal(1, 0.7) * shape / shape[:1000].mean()


def forests(n: int, rng: np.random.Generator) -> np.ndarray:
    """δ of independent lognormal forests, with about the variance and the power of real ones."""
    field = lfilter([1], [1, -0.9, 0.2], rng.standard_normal((n, len(LOGLAM))))
    depth = np.exp(1.5 * field / field.std())
    scales = np.geomspace(1e-3, 30, 60)
    means = np.exp(-scales[:, None] * depth.ravel()[:40_000]).mean(axis=1)
    mean = becker_mean_flux(REDSHIFT)
    return np.exp(-depth * np.exp(np.interp(-mean, -means, np.log(scales)))) / mean - 1


def observe(n, snr, kind="quasar", seed=0, side=10.0, redshifts=(2.2, 3.2), delta=forests) -> Mock:
    """``snr`` is the continuum over the noise in a pixel of the forest; ``side`` is in degrees."""
    rng = np.random.default_rng(seed)
    ra, dec = 150 + rng.uniform(0, side, n), rng.uniform(0, side, n)
    redshift = rng.uniform(*redshifts, n)
    continua = np.array([continuum(k, z, rng) for k, z in np.broadcast(kind, redshift)])
    has_forest = ~np.isin(kind, INTERLOPERS)[..., None] & (redshift[:, None] > REDSHIFT)
    passed = np.where(has_forest, becker_mean_flux(REDSHIFT) * (1 + delta(n, rng)), 1)
    rest = WAVELENGTH / (1 + redshift[:, None])
    sigma = np.mean(continua, axis=1, where=(rest > 1040) & (rest < 1185)) / snr
    ivar = np.outer(sigma**-2, np.ones(len(LOGLAM)))
    flux = continua * passed + rng.standard_normal(ivar.shape) * sigma[:, None]
    return Mock(ra, dec, redshift, continua, flux, ivar)


def write_catalogue(path: Path, mock: Mock, identifier: str = "THING_ID") -> Path:
    """In picca's format."""
    columns = {identifier: mock.first + np.arange(len(mock.ra)), "RA": mock.ra, "DEC": mock.dec}
    _write(path, [fits.PrimaryHDU(), _table(columns | {"Z": mock.redshift}, "CATALOG")])
    return path


def write_spec(
    folder: Path,
    mock: Mock,
    row: int,
    mjd: int = 55000,
    facts: dict | None = None,
    **columns: np.ndarray,
) -> Path:
    """A gzipped SDSS ``spec`` file, with the columns of a real one. ``facts`` go in its summary."""
    plate, fibre = divmod(4_000_000 + mock.first + row, 1000)
    primary = fits.PrimaryHDU()
    primary.header.update(PLATEID=plate, MJD=mjd, FIBERID=fibre, THING_ID=mock.first + row)
    primary.header.update(PLUG_RA=mock.ra[row], PLUG_DEC=mock.dec[row])
    none, flux = np.zeros(len(LOGLAM), np.int32), mock.flux[row]
    pixels = {"flux": flux, "loglam": LOGLAM, "ivar": mock.ivar[row], "wdisp": none + 1.0}
    pixels |= {"sky": flux[::-1], "model": mock.continuum[row]}
    pixels = {name: values.astype(np.float32) for name, values in pixels.items()}
    pixels |= {"and_mask": none, "or_mask": none} | columns
    facts = {"Z": mock.redshift[row], "ZWARNING": 0} | (facts or {})
    summary = _table({name: [value] for name, value in facts.items()}, "SPALL")
    path = folder / f"spec-{plate}-{mjd}-{fibre:04d}.fits.gz"
    _write(path, [primary, _table(pixels, "COADD"), summary])
    return path


def write_plate(folder: Path, mock: Mock, rows: slice, plate: int = 4000) -> Path:
    """An SDSS ``spPlate`` file, and the ``spZbest`` that holds its redshifts."""
    flux, ivar = (array[rows].astype(np.float32) for array in (mock.flux, mock.ivar))
    primary, none = fits.PrimaryHDU(flux), np.zeros(flux.shape, np.int32)
    primary.header.update(PLATEID=plate, MJD=55000, COEFF0=LOGLAM[0], COEFF1=1e-4)
    images = map(fits.ImageHDU, (ivar, none, none, np.ones_like(flux)))
    path = folder / f"spPlate-{plate}-55000.fits"
    _write(
        path, [primary, *images, _table({"RA": mock.ra[rows], "DEC": mock.dec[rows]}, "PLUGMAP")]
    )
    redshifts = _table({"Z": mock.redshift[rows]}, "")
    _write(folder / f"spZbest-{plate}-55000.fits", [fits.PrimaryHDU(), redshifts])
    return path


def write_desi(path: Path, mock: Mock, rows: np.ndarray, **fibermap: np.ndarray) -> Path:
    """A DESI file of three arms that overlap, though on the pixels of SDSS."""
    fibres = {
        "TARGETID": mock.first + rows,
        "TARGET_RA": mock.ra[rows],
        "TARGET_DEC": mock.dec[rows],
    }
    hdus = [fits.PrimaryHDU(), _table(fibres | fibermap, "FIBERMAP")]
    profile = np.exp(-(np.arange(-2, 3) ** 2) / 1.28)  # σ is 0.8 pixels
    for arm, part in zip("BRZ", np.s_[33:800, 700:3200, 3100:], strict=True):
        flux, ivar = (array[rows, part].astype(np.float32) for array in (mock.flux, mock.ivar))
        images = {"WAVELENGTH": WAVELENGTH[part], "FLUX": flux, "IVAR": ivar}
        images["MASK"] = np.zeros(flux.shape, np.uint32)
        images["RESOLUTION"] = np.float32(profile[:, None] / profile.sum() + 0 * flux[:, None])
        hdus += [fits.ImageHDU(image, name=f"{arm}_{name}") for name, image in images.items()]
    _write(path, hdus)
    return path


def _table(columns: dict, name: str) -> fits.BinTableHDU:
    return fits.BinTableHDU(np.rec.fromarrays(columns.values(), names=list(columns)), name=name)


def _write(path: Path, hdus: list) -> None:
    stream = io.BytesIO()
    fits.HDUList(hdus).writeto(stream, output_verify="ignore")
    content = stream.getvalue()
    path.write_bytes(gzip.compress(content, 1) if path.suffix == ".gz" else content)
