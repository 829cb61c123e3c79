"""The first sweeps of the dual solver for several classes at once.

While many rows are unsettled, reading each once for all classes is the quicker way. Later each
class has few rows of its own left, and goes on alone.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.core.multivector import read_table
from ..._kernels.linear.sdca import PATIENCE
from ..._kernels.linear.sdca_batched import JointAscent
from ..._objective.problem import Problem
from ..._objective.products import lane_cost
from ..._objective.statistics import Survey
from ..._utils.threads import stop_if_abandoned
from ..loop import Stopping
from .parameters import FLOAT32_GAP, Terms, gap_left, suits_float32, variables_of

# No check can come between joint sweeps, so they last this long at the most.
MOST_EPOCHS = 12
# The cost of an unsettled row to a class on its own, over that of a row in a sweep of all. Such
# rows are scattered, and others are recalled beside them.
SCATTERING = 1.5
# A smaller X has no time to save.
FEWEST_ENTRIES = 1 << 16


class Lead(NamedTuple):
    """Where the joint sweeps have left one class."""

    n_steps: int
    pulls: NDArray[np.float32]
    slacks: NDArray[np.float32]
    combination: NDArray[np.float32]
    course: dict[str, float]
    violation: float
    estimate: float


def joint_sweeps_pay(problem: Problem, survey: Survey, n_classes: int) -> bool:
    rows = problem.rows
    quicker = rows.n_entries >= FEWEST_ENTRIES and n_classes > 1.5 * lane_cost(rows, n_classes, 4)
    return quicker and suits_float32(problem, survey)


def sweep_jointly(
    problem: Problem,
    survey: Survey,
    codes: NDArray[np.intp],
    classes: range,
    stopping: Stopping,
    seed: int,
) -> list[Lead]:
    """Start each of the classes against the rest. `problem` is that of any of them."""
    terms, variables = Terms.of(problem, survey, cold=True), variables_of(problem, survey)
    joint = JointAscent(problem.rows, terms, variables, codes, classes.start, len(classes), seed)
    cost = lane_cost(problem.rows, len(classes), 4) * survey.n_weighted
    wanted = max(stopping.tol / gap_left(problem, survey), FLOAT32_GAP)
    n_rows = problem.rows.n_rows
    most = n_rows * min(MOST_EPOCHS, stopping.max_epochs, stopping.check_every or MOST_EPOCHS)
    # A class counts as steps only the rows that it would not have skipped on its own.
    n_steps, unsettled = np.zeros(len(classes), np.int64), np.full(len(classes), survey.n_weighted)
    while (n_steps + unsettled).max() <= most:
        stop_if_abandoned()
        joint.sweep()
        n_steps += unsettled
        unsettled = joint.count_within(PATIENCE * joint.violations)
        # Half the pulls' mean size is a fair guess at the objective.
        unfinished = joint.estimates > wanted * joint.pull_sizes / 2
        if SCATTERING * unsettled[unfinished].sum() <= cost:
            break
    tables = joint.pulls, joint.slacks, joint.combinations
    vectors = (read_table(table, len(classes)) for table in tables)
    courses = map(joint.course, range(len(classes)))
    return list(map(Lead, n_steps.tolist(), *vectors, courses, joint.violations, joint.estimates))
