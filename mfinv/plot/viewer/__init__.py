"""A map in three dimensions, as one web page that needs no network."""

from mfinv.plot.viewer._page import write_viewer

__all__ = ["write_viewer"]
