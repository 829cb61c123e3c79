"""The tuning constants of Newton's method, in memory and on shards."""

# -- Smoothing --
# A cold start's mu, over the natural one. Every row is then on the curved part of a smoothed hinge.
COLD_MU = 2
# A warm start's is its relative gap within these bounds: the nearer it is, the fewer rows it must
# be unsure of.
WARM_MU = 1e-3, 0.3
# The least mu, over the natural one. A lower one magnifies rounding errors.
MIN_MU = 1e-7
# The multipliers are updated once a step's predicted decrease is below this part of the proximal
# term. L-BFGS predicts too little, so it must get further by the second factor.
SOLVED, LBFGS_SOLVED = 0.1, 0.01
# Then mu falls by the first factor if that took at most the first number of steps, or by the
# second.
# A lower mu moves the multipliers further, but makes the next smooth problem harder.
EASY_STEPS, EASY_FACTOR, FAIR_STEPS, FAIR_FACTOR = 3, 0.3, 8, 0.6
# An objective that has fallen by this factor is on another scale, and smoothing begins again.
COLLAPSE = 30

# -- Steps --
# A working set gains at most twice as many columns as it has in use, or this many. A column may
# enter once its slope is this near to the L1 penalty's.
FIRST_COLUMNS, ENTERING = 512, 0.9
# The least damping where some rows have no curvature, relative to the curvature of the others.
MIN_DAMPING = 1e-12
# A line search ends when the slope has fallen by this factor. More costs more than it gains.
SEARCH_ACCURACY = 0.1

# -- The subproblem --
# A cost, in entries of X, that is nothing beside Python's own.
NEGLIGIBLE_COST = 3e5
# The cost of a pass over dense rows, over that of one over as many sparse entries.
DENSE_PASS = 0.4
# To read some column-major rows is to fetch this many times as many, with their cache lines.
COLUMN_MAJOR_WASTE = 16
# An iterative solve is first expected to take this many passes, and is cut off at so many.
FIRST_PASSES, MAX_PASSES = 20, 400
# The factor by which it reduces the slopes: the forcing term of an inexact Newton method.
FORCING = 0.1
# With a subsampled Hessian, a pass gains as much as a step would, so it may fall to this.
MIN_FORCING = 1e-3
# But not below the model's own error: about this many times the last step's relative decrease.
MODEL_ERROR = 10
# Slopes within this factor of the final accuracy are brought down to it in one step.
NEAR = 100
# The bounds on the linear solves for one dense lasso. Between them, they may cost as much as its
# Hessian did.
MIN_SOLVES, MAX_SOLVES = 12, 100
# The sweeps of coordinate descent between them: at least so many, and one for so many columns,
# which costs about as much as a solve.
MIN_SWEEPS, COLUMNS_A_SWEEP = 4, 80
# From this many columns on, those solves are dear enough to end at the forcing term. The last
# hundredth of the decrease takes most of them.
LARGE_LASSO = 512

# -- The subsampled Hessian --
# An exact Hessian that costs less than this takes a few hundredths of a second, and gives more
# digits. Otherwise a sample must promise at most this share of its cost, since it may be rejected.
LEAST_SAMPLED_COST, SAMPLED_SHARE = 2e7, 0.75
# The rows for each column that a preconditioner may have. With an L1 part the sample is the model
# itself, and each of its errors costs a whole step.
OVERSAMPLING, LASSO_OVERSAMPLING = (3, 4, 6, 8, 12, 16, 24, 32, 64, 128), 24
# What the rest of a step with an L1 part costs, in passes.
LASSO_PASSES = 3
# The cost of outer products in float32, over that in float64; and of weighing a row for the draw.
FLOAT32_COST, ROW_COST = 0.55, 20
# float32 is given up for a Hessian whose least eigenvalue, at a unit diagonal, is below this. Its
# rounding errors come to about a tenth of that.
LEAST_EIGENVALUE = 2e-5
# A sample is rejected if conjugate gradients take this many passes with it, or if its curvature
# along a lasso's step is off by this factor. The next is larger by the last factor.
MAX_SAMPLED_PASSES, MAX_MISMATCH, ENLARGEMENT = 20, 1.6, 4
# It grows by the root of that if they take this many times the passes that were planned.
SLOW_PASSES = 1.6
# A preconditioner serves a second step if the rows' curvatures have changed by at most this part.
MAX_DRIFT = 0.3

# -- Stopping --
# The steps between checks, at the most.
CHECK_INTERVAL = 16
# A step has stalled if its predicted decrease is below this part of the objective, and the estimate
# of the gap is above this part of its least so far.
STALLED_DECREASE, STALLED_GAP = 1e-14, 0.7
# The stalled steps in a row after which rounding is to blame. On shards each costs several passes.
PATIENCE, SHARDED_PATIENCE = 8, 6
# The bounds on the steps before turning to the interior-point method, if the problem is small
# enough.
MIN_STEPS, MAX_STEPS = 12, 200

# -- On shards --
# One pass tries these powers of this ratio times a step. The ratio is below 2, so the objective is
# lower where the chord of its slopes crosses zero than at the start.
GRID_RATIO, GRID_POWERS = 1.6, range(-20, 4)
# The multipliers rest once smoothing accounts for less than this part of the gap that is wanted.
SMOOTHING_GAP = 0.3
# Without a penalty there is no gap, so a run ends when its steps gain less than this part of that.
STILL = 0.01
# The first damping of the Hessian, relative to the columns' variances.
FIRST_DAMPING = 1e-6
# The bounds on the pairs of steps and gradients that L-BFGS keeps, and the bytes that they may
# take.
# A pass is dear beside arithmetic on them, so many are kept.
MIN_PAIRS, MAX_PAIRS, PAIR_BYTES = 10, 100, 1 << 25
# The accelerated proximal gradient steps that minimise its model with an L1 part.
PROXIMAL_STEPS = 60
