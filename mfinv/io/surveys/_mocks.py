"""Noiseless mocks, from LyaCoLoRe (Farr et al. 2020) and fake_spectra (Bird 2017)."""

import dataclasses

import numpy as np

from mfinv._support import positive
from mfinv.io.formats import Hdu, Log, Range, Source, open_hdf5, read_dataset
from mfinv.io.surveys._forest import in_forest
from mfinv.io.surveys._pixels import NOISELESS, Pixels
from mfinv.sky import LYMAN_ALPHA

_FLUXES = ("F_LYA", "F", "TRANSMISSION")  # in order of preference; F holds every absorber

_LYMAN_ALPHA = "tau/H/1/1215"
# fake_spectra keeps its simulation's unit of length, but does not say which it is. That is h⁻¹ kpc,
# unless the box would then be too small to hold a forest.
_SMALLEST_BOX_IN_KPC = 1000.0


def is_transmission(hdus: list[Hdu]) -> bool:
    """Whether these are the parts of a transmission file."""
    names = {hdu.name for hdu in hdus[:16]}
    return {"METADATA", "WAVELENGTH"} <= names and "FLUX" not in names


def read_transmission(hdus: list[Hdu], forest: Range, log: Log) -> Pixels:
    """The Lyman-α flux in each quasar's forest."""
    parts = {hdu.name: hdu for hdu in hdus[1:]}
    metadata = parts.pop("METADATA")
    columns = metadata.columns_by_name()
    try:
        ra, dec, quasar = (
            np.asarray(columns.get(f"TARGET_{name}", columns.get(name)), dtype=np.float64)
            for name in ("RA", "DEC", "Z")
        )
    except ValueError:
        raise metadata.error("RA, DEC and Z must be numbers") from None
    if not (np.isfinite(ra + quasar) & (np.abs(dec) <= 90)).all():
        raise metadata.error("each quasar needs an RA and a DEC in degrees, and a redshift Z")
    name = next((name for name in _FLUXES if name in parts), None)
    if name is None:
        raise metadata.source.error(f"truncated or incomplete: it has no {' or '.join(_FLUXES)}")
    wavelength = parts.pop("WAVELENGTH").image().astype(np.float64).ravel()
    flux, shape = parts.pop(name).image(), (len(ra), len(wavelength))
    if shape not in (flux.shape, flux.shape[::-1]):
        raise metadata.source.error(f"{name} has shape {flux.shape}, unlike the forests' {shape}")
    flux = flux if flux.shape == shape else flux.T
    keep = log.all_but(~np.isfinite(flux), "the value is missing")
    keep = in_forest(wavelength, quasar[:, None], forest, keep, log)
    log.found["LyaCoLoRe transmissions"] += 1
    log.note(f"the flux is {name}" + (f", without {', '.join(parts)}" if parts else ""))
    log.note(NOISELESS)
    redshift = np.broadcast_to(wavelength / LYMAN_ALPHA - 1, shape)[keep]
    values = flux[keep].astype(np.float64)
    positions = np.column_stack([ra, dec])
    pixels = Pixels(positions, keep.sum(axis=1), redshift, values, 0 * values, "flux", on_sky=True)
    pixels = dataclasses.replace(pixels, source_redshift=quasar)
    return pixels.where(np.ones(len(values), dtype=bool))  # without the empty forests


def is_fake_spectra(source: Source) -> bool:
    """Whether an HDF5 file is one that fake_spectra saved."""
    with open_hdf5(source) as file:
        return "Header" in file and "spectra/cofm" in file


def read_fake_spectra(source: Source, log: Log) -> Pixels:
    """The flux along the sightlines that follow the commonest axis of the box."""
    with open_hdf5(source) as file:
        header, has_depth = dict(file["Header"].attrs), _LYMAN_ALPHA in file
    if not has_depth:
        raise source.error(f"it has no {_LYMAN_ALPHA}: call get_tau('H', 1, 1215) before saving")
    depth, start, axes = (
        read_dataset(source, path) for path in (_LYMAN_ALPHA, "spectra/cofm", "spectra/axis")
    )
    n_lines = len(depth) if depth.ndim == 2 else 0
    is_whole = depth.size and start.shape == (n_lines, 3) and axes.shape == (n_lines,)
    if not (is_whole and np.isin(axes, (1, 2, 3)).all()):
        raise source.error(f"each row of {_LYMAN_ALPHA} needs a position and an axis from 1 to 3")

    def stated(name: str) -> float:
        return positive(header.get(name), f"{source.name}: {name} in the Header")

    redshift = float(header.get("redshift", np.nan))
    expansion = positive(1 + redshift, f"{source.name}: 1 + redshift in the Header")
    if "Hz" in header:
        hubble = stated("Hz") / stated("hubble")
    else:  # older files
        hubble = 100 * np.sqrt(stated("omegam") * expansion**3 + stated("omegal"))
    axis = int(np.bincount(axes.astype(int)).argmax())
    along, *across = ("xyz"[(axis - 1 + turn) % 3] for turn in range(3))
    is_parallel = axes == axis
    if not is_parallel.all():
        log.warn(f"only the sightlines along the box's {along} were read: a survey's are parallel")
    log.found[f"fake_spectra sightlines at redshift {redshift:g}"] += 1
    box = stated("box")
    scale, unit = 1e-3, "kpc/h"
    if box < _SMALLEST_BOX_IN_KPC:
        scale, unit = 1.0, "Mpc/h"
        log.warn(f"the box is {box:g} wide and has no unit; that was taken as Mpc/h, not kpc/h")
    log.note(f"x, y and z are the box's {', '.join(across)} and {along}, converted from {unit}")
    log.note(NOISELESS)
    flux = np.exp(-depth[is_parallel].astype(np.float64))
    z = (np.arange(flux.shape[1]) + 0.5) * scale * box / flux.shape[1]
    pixels = Pixels(
        scale * start[is_parallel][:, [axis % 3, (axis + 1) % 3]].astype(np.float64),
        np.full(len(flux), len(z)),
        np.tile(z, len(flux)),
        flux.ravel(),
        np.zeros(flux.size),
        "flux",
        on_sky=False,
        kms_per_mpc=hubble / expansion,
    )
    return pixels.where(log.all_but(~np.isfinite(pixels.values), "the value is missing"))
