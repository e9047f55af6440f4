"""The ``mfinv`` command."""

from mfinv.cli._main import main

__all__ = ["main"]
