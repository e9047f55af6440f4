"""The numbers that decide which preconditioner is used. None of them changes an answer."""

# Setting up the sparse inverse costs about as much as this many Jacobi iterations.
WORTH_A_FACTOR = 120
# A survey of so many pixels is whitened line by line, if the mean correlation of a line with its
# nearest is below the second number. What lines do share then leaves about this condition number.
MANY_PIXELS, LITTLE_SHARED, LONE_CONDITION = 1 << 18, 0.35, 4.0
# Lines that cover less of the depth than this are no proof that their neighbours lie elsewhere.
LEAST_FILL = 0.2
# After this many iterations a stronger preconditioner repays its set-up.
PATIENCE = 200
# Neighbours of the sparse inverse at each level; level 0 has none, and is Jacobi's. The set-up
# grows as their cube, so whole blocks follow the last.
NEIGHBOURS = (0, 16, 48)
# For rough kernels the first level sweeps across the lines instead, and then fewer will do.
PIXELS_FOR_A_SWEEP, SWEPT_NEIGHBOURS = 30_000, 12
# A sweep needs the widest step between pixels to be less than this times the narrowest.
EVEN_STEPS = 1.05
# Whole blocks are tried only if they leave most of the memory to the fit.
BLOCKS_MEMORY_SHARE = 0.2
# Below this share of noise in a pixel's variance, a few neighbours cannot predict a smooth field.
NEARLY_EXACT = 1e-3
# A bundle's eigenvectors cost the cube of its lines: about a second for this many.
LARGEST_BUNDLE = 640

# How far a pixel's log noise fraction may drift before its rows of the sparse inverse are renewed,
# and how far their rms may before the order of the pixels is.
REFACTOR_DRIFT, REORDER_DRIFT = 0.7, 2.0
# Pixels are stored in blocks of so many lines by so many pixels, which the processor's cache holds.
LINES_IN_A_TILE, PIXELS_IN_A_SLAB = 16, 32
# Correlation lengths within which a rank borrows neighbours from others.
HALO_LENGTHS = 3.0

# Another library's solver stops by its own norm, so it may be asked again to mend its remainder.
MOST_REFINEMENTS = 6
# No one call is asked for more than this, since rounding can keep a plain residual above it.
FINEST_CALL = 1e-9
