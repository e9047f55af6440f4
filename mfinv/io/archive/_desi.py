"""DESI: a ``coadd`` file has a row a target, and a ``spectra`` file a row an exposure."""

import functools
import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from mfinv._support import Floats
from mfinv.io.archive._target import Arm, Target, beside, verdict
from mfinv.io.formats import Array, Hdu, as_text
from mfinv.io.spectra import FWHM_IN_SIGMAS
from mfinv.sky import SPEED_OF_LIGHT

# The bits of FIBERSTATUS for which desispec leaves an exposure out of a coadd: a broken, misplaced
# or bad fibre, a bright neighbour, a bad trace, flat or arc, or many rejected pixels.
FATAL_STATUS = sum(1 << bit for bit in (2, 8, 9, 11, 16, 17, 18, 19, 21))
_BAD_AMPLIFIER = {"B": 1 << 22, "R": 1 << 23, "Z": 1 << 24}


def is_desi(hdus: list[Hdu]) -> bool:
    """Whether these are the parts of a file of DESI's spectra."""
    names = [hdu.name for hdu in hdus]
    return "FIBERMAP" in names and any(name.endswith("_WAVELENGTH") for name in names)


def read_desi(hdus: list[Hdu]) -> list[Target]:
    """Every row. Redshifts are in the file, or in redrock's beside it."""
    by_name = {hdu.name: hdu for hdu in hdus}
    fibres = by_name["FIBERMAP"].columns_by_name()
    if "TARGETID" not in fibres:
        raise by_name["FIBERMAP"].error("FIBERMAP has no column TARGETID")
    ids = np.ma.filled(fibres["TARGETID"], -1).tolist()
    arms = [name.removesuffix("_WAVELENGTH") for name in by_name if name.endswith("_WAVELENGTH")]
    cameras = [_Camera(by_name, arm, len(ids)) for arm in arms]

    def column(*names: str, default: float) -> Array:
        return np.broadcast_to(next((fibres[n] for n in names if n in fibres), default), len(ids))

    ra = column("TARGET_RA", "RA_TARGET", default=math.nan)
    dec = column("TARGET_DEC", "DEC_TARGET", default=math.nan)
    status = column("FIBERSTATUS", "COADD_FIBERSTATUS", default=0)

    def load(row: int, low: float, high: float) -> list[Arm]:
        found = (camera.arm(row, int(status[row]), low, high) for camera in cameras)
        return sorted(filter(None, found), key=lambda arm: float(arm.pixels.wavelength[0]))

    exposures, redshifts = _exposures(by_name, fibres, ids), _redshifts(hdus)
    kinds = column("OBJTYPE", default=0)
    nights = column("COADD_LASTNIGHT", "LASTNIGHT", "NIGHT", default=0)
    targets = []
    for row, id in enumerate(ids):
        redshift, warning = redshifts.get(id, (math.nan, 0))
        doubt, fault = verdict(warning)
        if as_text(kinds[row]).strip() in ("SKY", "BAD", "NON"):
            fault = "its fibre was on no target"
        target = Target(
            identifiers={"TARGETID": id} if id >= 0 else {},
            position=(float(ra[row]), float(dec[row])),
            load=functools.partial(load, row),
            exposures=exposures[row],
            redshift=redshift,
            doubt=doubt,
            fault=fault,
            night=int(nights[row]),
        )
        targets.append(target)
    return targets


class _Camera:
    """One arm of all the spectra. Its images are not touched until a row is wanted."""

    def __init__(self, hdus: dict[str, Hdu], name: str, n_rows: int) -> None:
        self.hdus, self.name, self.n_rows = hdus, name, n_rows
        self.axis = hdus[f"{name}_WAVELENGTH"]
        self.wavelength: Floats = self.axis.image().astype(np.float64).ravel()
        if len(self.wavelength) < 2 or not (np.diff(self.wavelength, prepend=0) > 0).all():
            raise self.axis.error("its wavelengths do not rise")
        self.pixel_width = SPEED_OF_LIGHT * np.gradient(np.log(self.wavelength))
        self.fatal = FATAL_STATUS | _BAD_AMPLIFIER.get(name, 0)

    def arm(self, row: int, status: int, low: float, high: float) -> Arm | None:
        part = slice(*np.searchsorted(self.wavelength, (low, high)))
        if part.start == part.stop:
            return None
        flux, ivar, mask, peak = (image[row, part] for image in self._images)
        is_bad = (mask != 0) | bool(status & self.fatal)
        # A line's profile sums to 1, so its peak gives its width, the pixel's own included.
        sigma = self.pixel_width[part] / (math.sqrt(2 * math.pi) * np.where(peak > 0, peak, np.inf))
        return Arm.of(self.wavelength[part], flux, ivar, is_bad, FWHM_IN_SIGMAS * sigma)

    @functools.cached_property
    def _images(self) -> list[Array]:
        shape, images = (self.n_rows, len(self.wavelength)), []
        for kind in ("FLUX", "IVAR", "MASK", "RESOLUTION"):
            hdu = self.hdus.get(f"{self.name}_{kind}")
            if hdu is None and kind in ("FLUX", "IVAR"):
                raise self.axis.source.error(f"truncated or incomplete: no {self.name}_{kind}")
            image = np.broadcast_to(0.0, shape) if hdu is None else hdu.image()
            if kind == "RESOLUTION" and image.ndim == 3:  # of the matrix's diagonals, the main one
                image = image[:, image.shape[1] // 2]
            if image.shape != shape:
                raise (hdu or self.axis).error(f"{kind} has shape {image.shape}, not {shape}")
            images.append(image)
        return images


def _exposures(
    hdus: dict[str, Hdu], fibres: dict[str, Array], ids: list[int]
) -> list[frozenset[Hashable]]:
    """The exposures that each row was made from.

    A file may not list them. But a ``coadd`` and its ``spectra`` share the rest of their names, so
    that stands in for them.
    """
    used = hdus["EXP_FIBERMAP"].columns_by_name() if "EXP_FIBERMAP" in hdus else {}
    if "EXPID" in used:
        of_target = defaultdict(set)
        for id, exposure in zip(used["TARGETID"].tolist(), used["EXPID"].tolist(), strict=True):
            of_target[id].add(exposure)
        return [frozenset(of_target[id]) for id in ids]
    path = hdus["FIBERMAP"].source.path
    name = path.name.partition("-")[2].removesuffix(".gz")
    shared = {(path.parent, name)} if name else set()
    if "EXPID" in fibres:
        return [frozenset({*shared, exposure}) for exposure in fibres["EXPID"].tolist()]
    return [frozenset(shared)] * len(ids)


def _redshifts(hdus: list[Hdu]) -> dict[int, tuple[float, int]]:
    """The redshift and the ZWARN of each TARGETID."""
    for hdu in hdus + beside(hdus[0], "redrock", "zbest"):
        table = hdu.columns_by_name() if hdu.name in ("REDSHIFTS", "ZBEST", "FIBERMAP") else {}
        if {"TARGETID", "Z"} <= table.keys():
            warnings = np.broadcast_to(table.get("ZWARN", 0), len(table["Z"]))
            facts = zip(table["Z"].tolist(), warnings.tolist(), strict=True)
            return dict(zip(table["TARGETID"].tolist(), facts, strict=True))
    return {}
