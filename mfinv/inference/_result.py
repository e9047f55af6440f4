"""Going: import from ``_problem``."""

from mfinv.inference._problem import Result as Result
