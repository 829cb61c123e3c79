"""The tuning constants of the solvers for losses over all classes."""

from ..sdca.parameters import MetricTuning

# -- Block SDCA --
# A pass sweeps its active rows until their gap has fallen by this factor, or for so many times the
# steps of a whole sweep: in memory without shrinking, with it, and on shards, which are dear to read.
LOCAL_ACCURACY, SMOOTH_EFFORT, SHRINKING_EFFORT, SHARDED_EFFORT = 0.1, 1, 2, 3
# A row at rest stays active if its margin is within this part of a moving row's mean gap.
SHRINK_TOLERANCE = 1
# A row does not move if its gap is below this part of the mean.
NEGLIGIBLE_GAP = 1e-3
# As in `_kernels/linear/sdca.pyx`.
OVER_RELAXATION = 1.8
IN_MEMORY = MetricTuning(max_kappa=0.02, balance=0.3, momentum=0)

# -- The choice of solver --
# The most weights and intercepts for which the Hessian is formed, and the most columns whose
# covariance is.
LARGEST_HESSIAN, LARGEST_COVARIANCE = 2048, 2048
# A covariance is estimated from this many rows for each column.
ROWS_A_COLUMN = 12
