"""Read resolved spectra for a fit: as absorption, without their troughs, and with their source."""

import argparse
import copy
import warnings
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats
from mfinv.cli._reading import read_survey
from mfinv.continuum import Trough, cleared, troughs_in
from mfinv.errors import MfinvWarning
from mfinv.io import Spectrum, convert, read_spectrum
from mfinv.io.formats import find_files
from mfinv.survey import Survey

_MARGIN = 0.05  # of the wavelength: the strongest damped line takes under 10% from further away


@dataclass(frozen=True, eq=False)
class Resolved:
    """A survey to fit, and what was taken out of its first sightline.

    ``source`` is that sightline as it was observed, if it has a continuum or a trough to show.
    ``wings`` is what each of the survey's pixels was divided by for the troughs.
    """

    survey: Survey
    troughs: tuple[Trough, ...]
    source: Spectrum | None
    wings: Floats


def read_resolved(arguments: argparse.Namespace) -> Resolved:
    """Read what the options describe."""
    survey = read_survey(arguments)
    if survey.quantity == "delta":
        survey = convert(survey, "flux")
    if survey.quantity != "flux":
        return Resolved(survey, (), None, np.ones(survey.n_pixels))
    around, continuum = survey, None
    if (frame := survey.frame) is not None and frame.ra is None:
        around, continuum = _lone_spectrum(arguments, frame.wavelength(survey.z))
    troughs = troughs_in(around) if arguments.drop_troughs else [()]
    source = None
    if frame is not None and around.frame is not None and (troughs[0] or continuum is not None):
        first, scale = around.pixels_of(0), 1 if continuum is None else continuum
        flux, sigma = around.values[first] * scale, around.sigma[first] * scale
        source = Spectrum(around.frame.wavelength(around.z[first]), flux, sigma, continuum)
    forest, divisor = cleared(survey, troughs)
    return Resolved(forest, troughs[0], source, divisor[~np.isnan(divisor)])


def _lone_spectrum(arguments: argparse.Namespace, kept: Floats) -> tuple[Survey, Floats | None]:
    """The pixels in and around those that were kept, and the continuum that they were divided by.

    A damped line darkens the pixels that are kept even if a cut or a mask hides its core.
    """
    wider = copy.copy(arguments)
    wider.wavelength = kept[0] * (1 - _MARGIN), kept[-1] * (1 + _MARGIN)
    wider.redshift, wider.mask, wider.max_sigma, wider.forest = None, None, None, (1.0, 1e4)
    names = ("continuum", "columns", "wavelength_unit", "decimal", "medium", "extension")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MfinvWarning)  # the first reading gave them
        around = read_survey(wider, with_floor=False)
        options = {name: getattr(arguments, name) for name in names}
        raw = read_spectrum(next(iter(find_files(arguments.files))), arguments.error, **options)
    assert around.frame is not None and raw.sigma is not None
    edges = (raw.wavelength[1:] + raw.wavelength[:-1]) / 2
    continuum = raw.sigma[np.searchsorted(edges, around.frame.wavelength(around.z))] / around.sigma
    return around, None if np.allclose(continuum, 1) else continuum
