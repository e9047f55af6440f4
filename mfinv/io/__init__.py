"""Files in and out, one module a format."""

from mfinv.io._dachshund import dachshund_survey, read_dachshund_pixels, write_dachshund_map

__all__ = ["dachshund_survey", "read_dachshund_pixels", "write_dachshund_map"]
