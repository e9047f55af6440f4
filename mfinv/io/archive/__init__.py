"""The raw spectra of surveys, with their catalogues and masks, made into deltas."""

from mfinv.io.archive._deltas import Deltas
from mfinv.io.archive._gathering import RawForests
from mfinv.io.archive._matching import Companions
from mfinv.io.archive._picca_output import check_delta_folder, stated_terms, write_deltas
from mfinv.io.formats import TableLike

__all__ = [
    "Companions",
    "Deltas",
    "RawForests",
    "TableLike",
    "check_delta_folder",
    "stated_terms",
    "write_deltas",
]
