"""The numbers that steer sampling. Times are in units of one over the friction."""

# The step
COURANT = 1.4  # times the highest frequency; the integrator is stable up to 2
LONGEST_STEP = 0.7
HEATING = 0.05  # the share by which the integrator's errors may at most raise a variance
RUNAWAY = 100.0  # a round that heats this many times more is run again with a shorter step
POWER_ITERATIONS = 2  # a round, in search of the highest frequency

# The schedule
WARM_UP_SHARE = 1 / 3  # of max_steps, at most
TEMPERED_SHARE = 0.5  # of the warm-up, in which the data's weight rises to 1
COOLED_SHARE = 0.3  # of the warm-up, in which the friction falls to its own value
HELD_SHARE = 0.15  # of the warm-up, in which the parameters stand still
SHORTEST_ROUND, LONGEST_ROUND = 10, 100  # steps
REFRESH_TIME = 0.25  # between random kicks
DRAW_TIME = 0.5  # between the draws that are kept

# Memory
KEPT_BYTES = 400e6
FEWEST_KEPT, MOST_KEPT = 96, 1024  # draws of each chain, at the moment when half are dropped
VALUES_AT_ONCE = 1 << 21  # in one batch of draws of the prior

# Convergence
PROBES = 64  # of each field
FEWEST_JUDGED = 20  # draws of each chain
JUDGING_GROWTH = 1.25  # the factor by which chains grow between two verdicts
TYPICAL_RHAT, WORST_RHAT = 1.05, 1.25

# Away from the sightlines
SLACK = 0.1  # in posterior standard deviations
MOST_SOLVED = 200  # draws
MOST_ITERATIONS = 20_000  # of each solve
