"""Cuts on the sky, along the line of sight, and in quality."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Bools, Floats, count, counted, positive
from mfinv.errors import InputError
from mfinv.io.formats import ANGSTROM, DEGREE, Log, Range, as_range
from mfinv.io.surveys._pixels import Pixels
from mfinv.parallel import ALONE, Team
from mfinv.sky import LYMAN_ALPHA, LYMAN_BETA, MAX_REDSHIFT
from mfinv.survey import Survey, kept

MASKED = "masked, "  # how the reason for dropping a masked pixel begins


@dataclass(frozen=True)
class Cuts:
    """Ranges to keep, and ranges of wavelength to drop."""

    ra: Range | None
    dec: Range | None
    redshift: Range | None
    wavelength: Range | None
    mask: tuple[Range, ...]

    @classmethod
    def checked(cls, ra: Any, dec: Any, redshift: Any, wavelength: Any, mask: Any) -> "Cuts":
        """From the arguments of ``read``."""
        return cls(
            None if ra is None else as_range(ra, "ra", DEGREE, wraps=True),
            None if dec is None else as_range(dec, "dec", DEGREE),
            None if redshift is None else as_range(redshift, "redshift"),
            None if wavelength is None else as_range(wavelength, "wavelength", ANGSTROM),
            tuple(as_range(ends, "each range of mask", ANGSTROM) for ends in mask),
        )

    def apply(self, pixels: Pixels, name: str, log: Log) -> Pixels:
        """The pixels of the file ``name`` that pass."""
        if not pixels.on_sky:
            if self.ra or self.dec or self.redshift or self.wavelength or self.mask:
                raise InputError(
                    f"{name}: its positions are x, y and z, so it cannot be cut on the sky, in "
                    "redshift or in wavelength; see Survey.where"
                )
            return pixels
        return pixels.where(self.passing(pixels, name, log))

    @property
    def span(self) -> Range:
        """The range of observed wavelength that passes, in Å."""
        near, far = self.redshift or (0, np.inf)
        low, high = self.wavelength or (0, np.inf)
        return max(low, LYMAN_ALPHA * (1 + near)), min(high, LYMAN_ALPHA * (1 + far))

    def holds(self, position: Range) -> bool:
        """Whether this RA and Dec pass."""
        ra, dec = position
        return not (self._beyond_ra(ra) or (self.dec and not self.dec[0] <= dec <= self.dec[1]))

    def passing(self, pixels: Pixels, name: str, log: Log) -> Bools:
        """Which of some pixels on the sky pass."""
        ra, dec = pixels.positions.T
        if (self.ra or self.dec) and np.isnan(ra).any():
            raise InputError(f"{name}: a lone spectrum has no RA or Dec to cut on")
        wavelength = LYMAN_ALPHA * (1 + pixels.depth)
        absurd = ~((pixels.depth >= 0) & (pixels.depth <= MAX_REDSHIFT))
        if absurd.any():
            raise InputError(
                f"{name}: a pixel at {wavelength[absurd][0]:g} Å is not Lyman-α at any redshift "
                f"from 0 to {MAX_REDSHIFT:g}"
            )
        keep = np.ones(len(wavelength), dtype=bool)
        if self.ra:
            beyond = self._beyond_ra(ra)
            keep = log.drop(keep, pixels.each(beyond), "outside RA {:g} to {:g}".format(*self.ra))
        if self.dec:
            keep = _within(self.dec, pixels.each(dec), "Dec", keep, log)
        if self.redshift:
            keep = _within(self.redshift, pixels.depth, "redshift", keep, log)
        if self.wavelength:
            keep = _within(self.wavelength, wavelength, "wavelength", keep, log)
        for low, high in self.mask:
            inside = (wavelength >= low) & (wavelength <= high)
            keep = log.drop(keep, inside, f"{MASKED}{low:g} to {high:g} Å")
        if pixels.source_redshift is not None:
            lyman_beta = pixels.each(LYMAN_BETA * (1 + pixels.source_redshift))
            if (keep & (wavelength < lyman_beta)).any():
                log.warn(
                    "some pixels are blueward of their quasar's Lyman-β, which also absorbs there"
                )
        return keep

    def _beyond_ra(self, ra: Floats | float) -> Bools:
        start, end = self.ra or (0, 360)
        return np.asarray(((ra - start) % 360 > (end - start) % 360) & (abs(end - start) < 360))


def _within(ends: Range, values: Floats, name: str, keep: Bools, log: Log) -> Bools:
    low, high = ends
    return log.drop(keep, (values < low) | (values > high), f"outside {name} {low:g} to {high:g}")


def good_sightlines(
    survey: Survey, min_pixels: int, max_sigma: float | None, log: Log, team: Team
) -> Survey:
    """Drop the sightlines that are too short or too noisy."""
    lengths = np.diff(survey.offsets)
    is_short = lengths < count(min_pixels, "min_pixels")
    faults = {f"on sightlines of fewer than {min_pixels} pixels": is_short}
    if max_sigma is not None:
        limit = positive(max_sigma, "max_sigma")
        n_noisy = np.add.reduceat(survey.sigma > limit, survey.offsets[:-1], dtype=np.int64)
        faults[f"on sightlines whose median sigma is above {limit:g}"] = n_noisy > lengths / 2
    keep = np.ones(survey.n_pixels, dtype=bool)
    for reason, is_bad in faults.items():
        keep = log.drop(keep, np.repeat(is_bad, lengths), reason)
    log.pool(team)
    if not team.sum(keep.any()):
        raise InputError(f"no usable pixel ({log.drop_summary()})")
    return kept(survey, keep)


def with_noted_floor(survey: Survey, floor: float, team: Team = ALONE) -> Survey:
    """Put a floor on σ, and note how many pixels it touched."""
    floor = positive(floor, "sigma_floor")
    raised = counted(round(team.sum(np.count_nonzero(survey.sigma < floor))), "pixel")
    return survey.with_sigma_floor(floor).with_notes(f"sigma was raised to {floor:g} in {raised}")
