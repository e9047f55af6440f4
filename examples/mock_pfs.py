"""A mock of PFS's faint galaxies, in its own files, mapped by one command and held to its truth.

python examples/mock_pfs.py [--galaxies 400] [--seed 0] [--folder FOLDER]

The gas is a Zel'dovich box whose optical depth is a power of its density. The map is told nothing
of that, nor of the continua or the resolution.
"""

import argparse
import tempfile
from pathlib import Path

import mock_archive
import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import gaussian_filter, gaussian_filter1d, map_coordinates
from scipy.optimize import brentq

import mfinv
from mfinv import cli, simulate

WAVELENGTH = np.arange(3800.0, 6500.0, 0.8)  # Å: the blue arm
REDSHIFT = WAVELENGTH / 1215.67 - 1
FWHM = 2.1  # Å
BITS = {"BAD": 0, "SAT": 1, "CR": 3, "NO_DATA": 8, "OVERLAP": 11}
CENTRE = (150.0, 2.0)
SEPARATION, SMOOTHING = 2.4, 3.0  # Mpc/h
MARGIN = 24  # by which the box is wider than the field, lest its repeats make walls across it
DEPTH = 256  # of the box, in cells of 1 Mpc/h. It repeats.


def flux_contrast(side: int, rng: np.random.Generator) -> np.ndarray:
    """δ in redshift space, in a periodic box."""
    shape = (side, side, DEPTH)
    box = simulate.zeldovich(shape, shape, 2.35, rng, smoothing=0.7)
    depth = np.exp(2 * box.log_density)
    moved = np.arange(DEPTH) + box.velocity / box.kms_per_mpc
    starts = DEPTH * np.arange(side * side).reshape(side, side, 1)
    shifted = np.zeros(depth.size)
    for cell in (np.floor(moved), np.floor(moved) + 1):
        index = starts + cell.astype(int) % DEPTH
        shifted += np.bincount(index.ravel(), (depth * (1 - abs(moved - cell))).ravel(), depth.size)
    mean = mfinv.io.becker_mean_flux(2.35)
    scale = brentq(lambda scale: np.exp(-scale * shifted).mean() - mean, 0, 100)
    return np.exp(-scale * shifted).reshape(shape) / mean - 1


def write_coadd(path, ids, ra, dec, flux, variance, mask) -> Path:
    """A pfsCoadd of spectra in nJy on ``WAVELENGTH``, with the parts that mfinv reads."""
    keys = np.arange(len(ids), dtype=np.int16)
    targets = {"targetId": keys, "catId": 1 + 0 * keys, "objId": ids, "ra": ra, "dec": dec}
    names = "".join(f"MP_{name}: {bit}\n" for name, bit in BITS.items())
    diagonals = [
        fits.Column(f"row_{lag}", "PE()", array=list(np.float32(variance) * (lag == 0)))
        for lag in range(3)
    ]
    metadata = [
        fits.Column("targetId", "I", array=keys),
        fits.Column("metadata", "PA()", array=[names] * len(keys)),
    ]
    hdus = [
        fits.PrimaryHDU(),
        fits.BinTableHDU(Table(targets | {"targetType": 1 + 0 * keys}), name="TARGET"),
        fits.BinTableHDU(Table({"targetId": keys, "visit": 7 + 0 * keys}), name="OBSERVATIONS"),
        fits.ImageHDU(WAVELENGTH / 10, name="WAVELENGTH"),
        fits.ImageHDU(np.float32(flux), name="FLUX"),
        fits.CompImageHDU(np.int32(mask), name="MASK"),
        fits.BinTableHDU.from_columns(diagonals, name="COVAR"),
        fits.BinTableHDU.from_columns(metadata, name="METADATA"),
    ]
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return path


def observe(folder: Path, delta: np.ndarray, n: int, rng: np.random.Generator) -> mfinv.SkyFrame:
    """Write ``spectra/`` and ``galaxies.csv``, and return the frame in which the box lies."""
    frame = mfinv.SkyFrame.around([CENTRE[0]], [CENTRE[1]], 2.35)
    xy = rng.uniform(-0.5, 0.5, (n, 2)) * SEPARATION * np.sqrt(n)
    ra, dec = frame.ra_dec(xy).T
    redshift = rng.uniform(2.5, 2.9, n)
    places = np.broadcast_arrays(xy[:, :1], xy[:, 1:], frame.z(REDSHIFT))
    forest = 1 + map_coordinates(delta, places, order=1, mode="grid-wrap")
    passed = np.where(redshift[:, None] > REDSHIFT, mfinv.io.becker_mean_flux(REDSHIFT) * forest, 1)
    continua = np.array(
        [
            np.interp(WAVELENGTH, mock_archive.WAVELENGTH, mock_archive.continuum("galaxy", z, rng))
            for z in redshift
        ]
    )
    continua *= 100 * (WAVELENGTH / 4200) ** 2  # as a flux for each unit of frequency
    # S/N in one Å, from 1.4 up, by the falling power law of CLAMATO's galaxies.
    snr = np.minimum(1.4 * rng.uniform(size=n) ** (-1 / 1.7), 10)
    level = np.median(continua[:, (WAVELENGTH > 3900) & (WAVELENGTH < 4150)], axis=1)
    sigma = np.outer(level / snr / np.sqrt(0.8), 1 + np.exp((3800 - WAVELENGTH) / 100))
    flux = gaussian_filter1d(continua * passed, FWHM / 2.355 / 0.8) + rng.normal(0, sigma)
    is_hit = rng.uniform(size=flux.shape) < 0.005
    flux += 20 * sigma * is_hit
    mask = is_hit << BITS["CR"] | (WAVELENGTH > 6300) << BITS["OVERLAP"]
    ids = 1000 + np.arange(n)
    (folder / "spectra").mkdir(parents=True, exist_ok=True)
    for group, rows in enumerate(np.array_split(np.arange(n), 1 + n // 150)):
        arrays = (array[rows] for array in (ids, ra, dec, flux, sigma**2, mask))
        write_coadd(folder / "spectra" / f"pfsCoadd-00001-{group}.fits", *arrays)
    catalogue = Table({"objId": ids, "ra": ra, "dec": dec, "redshift": redshift})
    catalogue.write(folder / "galaxies.csv", overwrite=True)
    return frame


def score(map: mfinv.io.Map, delta: np.ndarray, frame: mfinv.SkyFrame) -> tuple[float, float]:
    """The correlation with the truth and the share within 1σ of it, away from the map's faces."""
    axes = (map.grid.x, map.grid.y, map.grid.z)
    inner = np.ix_(*((a > a[0] + SMOOTHING) & (a < a[-1] - SMOOTHING) for a in axes))
    x, y, z = (axis[inner].ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    xy = frame.xy(*map.frame.ra_dec(np.column_stack([x, y])).T)
    places = [*xy.T, frame.z(map.frame.redshift(z))]
    smooth = gaussian_filter(delta, SMOOTHING, mode="wrap")
    truth = map_coordinates(smooth, places, order=3, mode="grid-wrap")
    mean, std = map["mean"][inner].ravel(), map["std"][inner].ravel()
    return np.corrcoef(mean, truth)[0, 1], np.mean(np.abs(mean - truth) < std)


def run(folder: Path, n: int, seed: int, redshifts=(2.2, 2.5)) -> tuple[float, float]:
    """Make the mock, map it, and score the map."""
    rng = np.random.default_rng(seed)
    delta = flux_contrast(2 * round((SEPARATION * np.sqrt(n) + MARGIN) / 2), rng)
    frame = observe(folder, delta, n, rng)
    command = ["map", folder / "spectra", "--quasars", folder / "galaxies.csv", "--errors"]
    command += ["--redshift", *redshifts, "--smooth-map", SMOOTHING, "-o", folder / "map.fits"]
    command += ["--bin-width", SMOOTHING / 2]
    if cli.main([str(word) for word in command]):
        raise SystemExit("the command failed")
    return score(mfinv.io.read_map(folder / "map.fits"), delta, frame)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--galaxies", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keep the files here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        r, share = run(arguments.folder or Path(scratch), arguments.galaxies, arguments.seed)
    print(f"correlation with the truth {r:.2f}; within 1σ {share:.1%}")


if __name__ == "__main__":
    main()
