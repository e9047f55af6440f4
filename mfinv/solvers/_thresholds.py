"""Going: its numbers now stand beside their code."""

MANY_PIXELS = 1 << 18
