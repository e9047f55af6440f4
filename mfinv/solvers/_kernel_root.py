"""Going: import it from mfinv.solvers."""

from mfinv.solvers._roots import KernelRoot as KernelRoot
