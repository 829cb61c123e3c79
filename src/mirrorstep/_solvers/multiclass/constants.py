"""The tuning constants of the solvers for losses over all classes."""

from ..sdca.parameters import MetricTuning

# -- Block SDCA --
# After a whole sweep, a pass goes on with the rows whose gap is above this part of the mean.
SHRINK_TOLERANCE = 0.75
# It does so until their gap has fallen by this factor, or for so many times the steps of the whole
# sweep: for a smooth loss in memory, for one with kinks, and on shards, which are dear to read.
LOCAL_ACCURACY, SMOOTH_EFFORT, SHRINKING_EFFORT, SHARDED_EFFORT = 0.02, 1, 3, 3
# A row does not move if its gap is below this part of the mean.
NEGLIGIBLE_GAP = 1e-3
# As in `_kernels/linear/sdca.pyx`.
OVER_RELAXATION = 1.8
IN_MEMORY = MetricTuning(max_kappa=0.02, balance=0.3, momentum=0)

# -- The choice of solver --
# What each class costs in a pass: for an entry of X, and for a row's score.
ENTRY_COST, SCORE_COST = 0.3, 12
# On dense, tall data SDCA is used only up to this condition number over n.
CORRELATED = 0.1
# The most weights and intercepts for which the Hessian is formed, and for which a cluster sends it.
LARGEST_HESSIAN, LARGEST_SENT_HESSIAN = 4096, 2048
# It comes first unless it seems to cost this multiple of L-BFGS, which may stall.
HESSIAN_PREFERENCE = 2
# The most columns whose covariance is formed.
LARGEST_COVARIANCE = 2048
# A covariance is estimated from this many rows for each column.
ROWS_A_COLUMN = 12
