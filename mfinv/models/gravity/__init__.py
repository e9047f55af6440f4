"""Gravity as a forward model: from the linear density of a volume to its spectra."""

from mfinv.models.gravity._model import Gravity

__all__ = ["Gravity"]
