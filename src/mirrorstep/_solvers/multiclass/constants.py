"""The tuning constants of the solvers for losses over all classes."""

from ..sdca.parameters import IN_MEMORY, MetricTuning

# -- Block SDCA --
# After a whole sweep, a pass goes on with the rows whose gap is above this part of the mean.
SHRINK_TOLERANCE = 0.75
# A row's gap counts as at least this part of the one before, since a visit may follow too soon.
MEMORY = 0.3
# It does so until their gap has fallen by this factor, or for so many times the steps of the whole
# sweep. Near duplicates with different classes need many visits, and are few.
LOCAL_ACCURACY, LOCAL_EFFORT = 0.02, 3
# Within this relative gap few rows at rest will move again, and a sweep visits this share of them.
SETTLED_GAP, RESTING_SHARE = 0.03, 0.5
# A row does not move if its gap is below this part of the mean.
NEGLIGIBLE_GAP = 1e-3
# The end is in sight once the estimate of the gap is within this factor of the tolerance.
IN_SIGHT = 10
# As in `_kernels/linear/sdca.pyx`.
OVER_RELAXATION = 1.8
# The metric in memory, by whether the loss is smooth. At a kink a sweep overstates the rows' part
# of the gap the more, since a check rescales the model.
WITH_L2 = {True: IN_MEMORY, False: IN_MEMORY._replace(balance=0.03)}
# Without an L2 part every weight is held back by its centre, and momentum makes up for that. At a
# kink much of it only makes the weights swing.
WITHOUT_L2 = {True: MetricTuning(3, 2, momentum=0.75), False: MetricTuning(3, 1, momentum=0.3)}

# -- Newton's method --
# With an L2 part the Hessian is hardly damped. Where few rows have curvature, that part is all
# there is in most directions, and damping would swamp it.
RIDGE_DAMPING = 1e-12
# Under an L1 part, the steps of FISTA on a Kronecker model, and of the power method before them.
CORRELATED_STEPS, POWER_STEPS = 150, 15

# -- The choice of solver --
# What each class costs in a pass: for an entry of X, and for a row's score.
ENTRY_COST, SCORE_COST = 0.3, 12
# On dense, tall data SDCA is used only up to this condition number over n.
CORRELATED = 0.1
# The most weights and intercepts for which the Hessian is formed, and for which a cluster sends it.
LARGEST_HESSIAN, LARGEST_SENT_HESSIAN = 4096, 2048
# At a kink L-BFGS may stall, so the Hessian comes first up to this multiple of its cost.
KINK_PREFERENCE = 4
# The most columns whose covariance is formed.
LARGEST_COVARIANCE = 2048
# A covariance is estimated from this many rows for each column.
ROWS_A_COLUMN = 12
