"""One quasar's spectrum, as its file has it."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import VELOCITY, Floats, as_floats, finite_floats, frozen
from mfinv.errors import InputError
from mfinv.io.formats import ANGSTROM


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """A spectrum in order of rising wavelength. ``mfinv.read`` turns it into a survey.

    Attributes
    ----------
    wavelength : ndarray
        Observed, in vacuum, in Å.
    flux : ndarray
        Not divided by the continuum, unless there is none.
    sigma : ndarray or None
        The error of the flux. Zero, negative and non-finite values mark bad pixels.
    continuum : ndarray or None
    unit : str
        The unit of the flux, if it is known.
    name : str
        What messages call the spectrum.
    notes : tuple of str
        What the reader chose.
    fwhm : ndarray or None
        The spectrograph's resolution at each pixel in km/s, and NaN where it is unknown.
    quasar_redshift : float or None
        The source's, if the file states it. ``mfinv.read`` then keeps only the forest.
    """

    wavelength: Floats
    flux: Floats
    sigma: Floats | None = None
    continuum: Floats | None = None
    unit: str = ""
    name: str = "the spectrum"
    notes: tuple[str, ...] = ()
    fwhm: Floats | None = None
    quasar_redshift: float | None = None

    def __post_init__(self) -> None:
        wavelength = finite_floats(self.wavelength, f"{self.name}: the wavelength", ANGSTROM)
        if wavelength.ndim != 1 or not wavelength.size or wavelength.min() <= 0:
            raise InputError(f"{self.name}: the wavelengths must be one row of positive numbers")
        order = np.argsort(wavelength, kind="stable")
        object.__setattr__(self, "wavelength", frozen(wavelength[order]))
        object.__setattr__(self, "unit", str(getattr(self.flux, "unit", None) or self.unit))
        units = dict.fromkeys(("flux", "sigma", "continuum"), self.unit) | {"fwhm": VELOCITY}
        for field, unit in units.items():
            if (given := getattr(self, field)) is None:
                continue
            values = as_floats(given, f"{self.name}: the {field}", unit)
            if values.shape not in ((), wavelength.shape):
                raise InputError(
                    f"{self.name}: the {field} has shape {values.shape}, "
                    f"but there are {len(wavelength)} wavelengths"
                )
            object.__setattr__(self, field, frozen(np.broadcast_to(values, order.shape)[order]))

    def __repr__(self) -> str:
        has = [name for name in ("sigma", "continuum") if getattr(self, name) is not None]
        return (
            f"Spectrum({len(self.flux):,} pixels, {self.wavelength[0]:.1f} to "
            f"{self.wavelength[-1]:.1f} Å; {', '.join(['flux', *has])})"
        )


def sigma_of(spectrum: Spectrum) -> Floats:
    """The error of the flux, which the spectrum must have."""
    if spectrum.sigma is None:
        raise InputError(
            f"{spectrum.name}: it has no error for its flux; give a second file with the option "
            "'error', or name the column with the option 'columns'"
        )
    return spectrum.sigma
