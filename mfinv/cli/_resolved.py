"""Read resolved spectra for a fit: as absorption, without their troughs, and with their source."""

import argparse
import contextlib
import copy
import warnings
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats
from mfinv.cli._reading import read_survey, table_options
from mfinv.continuum import Trough, cleared, troughs_in
from mfinv.errors import InputError, MfinvWarning
from mfinv.io import Spectrum, convert, read_spectrum
from mfinv.io.formats import find_files
from mfinv.io.surveys import FOREST
from mfinv.survey import Survey

_MARGIN = 0.05  # of the wavelength: the strongest damped line takes under 10% from further away
_EVERYWHERE = (1.0, 1e5)  # Å: a forest that cuts nothing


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
    if not (arguments.forest or arguments.wavelength or arguments.redshift):
        # Naming the forest lets the redshift that the file states cut the spectrum.
        arguments = argparse.Namespace(**vars(arguments) | {"forest": list(FOREST)})
    survey = read_survey(arguments)
    if survey.quantity == "delta":
        survey = convert(survey, "flux")
    if survey.quantity != "flux":
        return Resolved(survey, (), None, np.ones(survey.n_pixels))
    around, continuum = survey, None
    frame = survey.frame
    if frame is not None and frame.ra is None and (raw := _spectrum_in(arguments)):
        around, continuum = _surroundings(arguments, raw, frame.wavelength(survey.z))
    troughs = troughs_in(around) if arguments.drop_troughs else [()]
    source = None
    if frame is not None and around.frame is not None and (troughs[0] or continuum is not None):
        first, scale = around.pixels_of(0), 1 if continuum is None else continuum
        flux, sigma = around.values[first] * scale, around.sigma[first] * scale
        source = Spectrum(around.frame.wavelength(around.z[first]), flux, sigma, continuum)
    forest, divisor = cleared(survey, troughs)
    return Resolved(forest, troughs[0], source, divisor[~np.isnan(divisor)])


def _spectrum_in(arguments: argparse.Namespace) -> Spectrum | None:
    """The file as it stands, if there is one and it holds a spectrum."""
    options = {"continuum": arguments.continuum, **table_options(arguments)}
    if len(paths := list(find_files(arguments.files))) == 1:
        # Reading the survey has already given any warning.
        with _quietly(), contextlib.suppress(InputError):
            return read_spectrum(paths[0], arguments.error, **options)
    return None


def _surroundings(
    arguments: argparse.Namespace, raw: Spectrum, kept: Floats
) -> tuple[Survey, Floats | None]:
    """The pixels in and around those that were kept, and the continuum that they were divided by.

    A damped line darkens the pixels that are kept even if a cut or a mask hides its core.
    """
    wider = copy.copy(arguments)
    wider.wavelength = kept[0] * (1 - _MARGIN), kept[-1] * (1 + _MARGIN)
    wider.redshift, wider.mask, wider.max_sigma, wider.forest = None, None, None, _EVERYWHERE
    with _quietly():
        around = read_survey(wider, with_floor=False)
    assert around.frame is not None and raw.sigma is not None
    # The reader divides σ by the continuum too, and σ, unlike the flux, is never zero.
    edges = (raw.wavelength[1:] + raw.wavelength[:-1]) / 2
    continuum = raw.sigma[np.searchsorted(edges, around.frame.wavelength(around.z))] / around.sigma
    return around, None if np.allclose(continuum, 1) else continuum


def _quietly() -> contextlib.AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore", category=MfinvWarning)
