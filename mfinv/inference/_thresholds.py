"""The numbers that steer the search for a fit's errors, each with its reason."""

# Memory. A batch of 2²² values is 34 MB: enough to keep BLAS busy, and small beside the data.

ENTRIES_AT_ONCE = 1 << 22
# A batch of draws shares the roots of the prior's kernels, so it is larger.
DRAWN_VALUES_AT_ONCE = 1 << 26
# Rows of any dense matrix: 134 MB, and about a second to factorise.
LARGEST_BLOCK = 4096
# So the errors of a survey with no more pixels are exact.
MOST_EXACT_PIXELS = LARGEST_BLOCK
# Learning needs only rough solves, which past this many pixels cost less than a dense factor.
MOST_PIXELS_FOR_DIRECT_SOLVES = 1500

# A product over every combination of some lines and nodes may be this many times too large.
TOLERABLE_WASTE = 16

# Errors

# The error of a std that is worth a warning: far less than the prior's own uncertainty causes.
WANTED_ERROR = 0.02
# Solves for errors, which are then exact to far below that.
ERRORS_TOL = 1e-6
# With one point to a solve, its variance errs by the square of this: enough to check an estimate.
CHECK_TOL = 1e-2
# With several, it errs by about this itself.
SHARED_CHECK_TOL = 1e-3
# A solve for a sample, which then errs by far less than the scatter it is part of.
SAMPLE_TOL = 1e-3
# This many solves repay the set-up of a stronger preconditioner.
MANY_SOLVES = 6
# Exact solves that local ones are checked against, which measure their error to a tenth. Without
# a separable prior each trial window is costly, so fewer of them choose the halo.
N_PROBES, N_COSTLY_PROBES = 48, 8
# Halos tried in turn, in correlation lengths. Without a separable prior, windows wider than the
# sixth cost more than samples.
HALOS = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0, 9.0, 14.0, 25.0, 50.0)
COSTLY_HALOS = HALOS[:6]
# The error allowed in the corner of a window. Most targets lie well inside, and err far less.
ERROR_AT_WORST = 0.01
# Once it is this small, a wider halo that leaves this share of it shows that it has another cause.
ERROR_WORTH_ENDING, ERROR_LEFT = 0.03, 0.8
# The same for a sum of separable terms, whose long tails make the last per cent dear.
TERMS_ERROR_AT_WORST = 0.03
# There, no two probes lie far enough apart to share a solve, so there are fewer.
N_TERMS_PROBES = 32
# And once a corner's window needs this many rows for each sample, samples are the quicker way.
ROWS_WORTH_A_SAMPLE = 4
# Errors in a std below this fraction of the prior's count against that fraction instead.
SMALLEST_STD = 0.01
# Samples that give a std to 1.8%, and to 5% for a map with so many voxels and pixels together.
N_SAMPLES, N_SAMPLES_IF_LARGE, LARGE_MAP = 1500, 200, 200_000
# A summary with more outputs than this costs more by exact solves than by samples.
MOST_SOLVES = 200
# The time to draw one value, over that of eigenvectors for each size cubed.
DRAW_COST = 100

# Local solves

# A window's set-up costs as much as factorising this many rows.
SEPARABLE_OVERHEAD, OTHER_OVERHEAD = 350, 1800
# The signal-to-noise ratio of the modes dropped when the halo is 1. It falls as the halo squared.
NEGLIGIBLE_MODE = 0.04
# The same for a sum of separable terms, whose halos are counted in the wanted field's own length.
NEGLIGIBLE_TERMS_MODE = 0.25
# There, the cost of one voxel's covariance with one row, in the units of a factor's rows^2.5.
VOXEL_COST = 10
# A tile this narrow, as a fraction of the halo, gains nothing from a split.
NARROWEST_TILE = 0.25
# A stretch with more nodes or pixels than this is not worth its eigenvectors.
LARGEST_COMPRESSED = 1024
# Past this share of non-zero weights, BLAS beats a sparse product.
DENSE_FILL = 0.03
# Lines × nodes that one product may span to reach scattered points.
LARGEST_PRODUCT = 1 << 14
# Lags closer than this fraction of a step differ only by rounding.
SAME_LAG = 1e-7
# The sums of each sightline from which the errors of its continuum are found: the more, the
# better neighbours are compared where they overlap. Only a few fit the blocks of a large survey.
FEWEST_SUMS, MOST_SUMS = 10, 16
# Sets of sightlines whose continua's errors are kept: a few tens of megabytes.
WINDOWS_REMEMBERED = 64

# Planes

# A survey with fewer pixels can afford local solves, which are closer and err on the safe side.
PIXELS_FOR_PLANES = 300_000
# In the field's correlation lengths: half of the shapes' table, and how far a plane may lie past
# the end of a sightline that it still hears.
PROFILE_LENGTHS, PROFILE_REACH = 16, 4
# Planes in one such length, between which the variance can be interpolated.
PLANES_IN_A_LENGTH = 2
# The share of the variance that the sightlines past a halo could have explained.
LOST_PAST_HALO = 0.008
# In the data's correlation lengths. The few voxels so near a sightline gain much from it.
LEAST_PLANE_HALO = 6
# In h⁻¹ Mpc, the halo that the tables span. Past so many sightlines in one, local solves serve.
WIDEST_PLANE_HALO, MOST_LINES_IN_HALO = 300.0, 100
# The error of a std, measured at the probes, past which local solves are tried instead.
PLANES_ERROR = 0.025

# The evidence

# An exact determinant may have blocks whose sizes, cubed, add up to this: a few seconds.
AFFORDABLE_DETERMINANT = 4e10
# Smaller blocks spend their time in Python.
SMALLEST_BLOCK = 192
# A covariance this small, in units of the noise, does not link two blocks.
NEGLIGIBLE_LINK = 1e-5
# Probes are added in batches until ln det S has this error, which no comparison of models feels,
# or until they or their pixels are so many.
WANTED_LOG_ERROR, PROBES_AT_ONCE, MOST_PROBES, MOST_PROBED_PIXELS = 0.5, 12, 256, 4e6
# The quadrature's own error is about the square of this.
QUADRATURE_TOL = 1e-3
