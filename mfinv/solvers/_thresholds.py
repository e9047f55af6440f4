"""Going: its numbers now stand beside their code."""

MANY_PIXELS = 1 << 18
MOST_REFINEMENTS = 6
FINEST_CALL = 1e-9
