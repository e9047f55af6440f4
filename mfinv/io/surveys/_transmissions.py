"""The noiseless transmission files of LyaCoLoRe (Farr et al. 2020)."""

import numpy as np

from mfinv.io.formats import Hdu, Log, Range
from mfinv.io.surveys._forest import in_forest
from mfinv.io.surveys._pixels import NOISELESS, Pixels
from mfinv.sky import LYMAN_ALPHA

_FLUXES = ("F_LYA", "F", "TRANSMISSION")  # in order of preference; F holds every absorber


def is_transmission(hdus: list[Hdu]) -> bool:
    """Whether these are the parts of a transmission file."""
    return {"METADATA", "WAVELENGTH"} <= {hdu.name for hdu in hdus[:8]}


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
    if (name := next((name for name in _FLUXES if name in parts), None)) is None:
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
    values, positions = flux[keep].astype(np.float64), np.column_stack([ra, dec])
    pixels = Pixels(positions, keep.sum(axis=1), redshift, values, 0 * values, "flux", on_sky=True)
    return pixels.where(np.ones(len(values), dtype=bool))  # without the empty forests
