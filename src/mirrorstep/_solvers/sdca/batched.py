"""The first sweeps of SDCA for several classes at once.

While many rows are active, reading each once for all classes is the quicker way. Later each class
has few active rows of its own, and goes on alone.
"""

import copy
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.core.multivector import read_table
from ..._kernels.linear.sdca import SHRINK_TOLERANCE, make_variables
from ..._kernels.linear.sdca_batched import BatchedCoordinates
from ..._objective.problem import Problem
from ..._objective.products import batch_cost
from ..._objective.statistics import MemoryStats
from ..._utils.threads import stop_if_abandoned
from ..loop import Stopping
from .metric import ProximalMetric, metric_for
from .parameters import (
    FLOAT32_GAP,
    MAX_BATCHED_EPOCHS,
    MIN_BATCHED_ENTRIES,
    SCATTERING,
    StepParameters,
    contraction,
    metric_parameters,
    metric_suits_float32,
    needs_metric,
    variables_of,
)


class BatchedStart(NamedTuple):
    """Where the batched sweeps have left one class."""

    n_steps: int
    dual_coef: NDArray[np.float32]
    kkt_margins: NDArray[np.float32]
    v: NDArray[np.float32]
    state: dict[str, float]
    violation: float
    estimate: float
    metric: ProximalMetric | None


def batched_sweeps_pay(problem: Problem, stats: MemoryStats, n_classes: int) -> bool:
    rows = problem.rows
    quicker = n_classes > 1.5 * batch_cost(rows, n_classes, 4)
    if not (
        rows.n_entries >= MIN_BATCHED_ENTRIES and quicker and metric_suits_float32(problem, stats)
    ):
        return False
    # In a metric, the classes would need their own working sets; and rows are not centred here.
    return not needs_metric(problem, stats) or not (
        problem.penalty.l1 or metric_for(problem, stats).offsets is not None
    )


def sweep_together(
    problem: Problem,
    stats: MemoryStats,
    codes: NDArray[np.intp],
    classes: range,
    stopping: Stopping,
    seed: int,
) -> list[BatchedStart]:
    """Start each of the classes against the rest. `problem` is that of any of them."""
    rows, n_classes = problem.rows, len(classes)
    metrics: list[ProximalMetric] = []
    if needs_metric(problem, stats):
        (metric := metric_for(problem, stats)).start(None, None)
        metrics = [copy.copy(metric) for _ in classes]  # they share their scales, until they part
        parameters = metric_parameters(problem, metric.mean_norm)
        lengths = rows.squared_norms, stats.centring(False).along_centre
        variables = make_variables(problem.targets, problem.row_weights, metric.unit, *lengths)
    else:
        parameters, variables = (
            StepParameters.of(problem, stats, cold=True),
            variables_of(problem, stats),
        )
    kernel = BatchedCoordinates(rows, parameters, variables, codes, classes.start, n_classes, seed)
    cost = batch_cost(rows, n_classes, 4) * stats.n_weighted
    wanted = max(stopping.tol / contraction(problem, stats), FLOAT32_GAP)
    epochs = min(
        MAX_BATCHED_EPOCHS, stopping.check_every or MAX_BATCHED_EPOCHS, stopping.max_epochs
    )
    # A class counts as steps only the rows that it would not have skipped on its own.
    n_steps, n_active = np.zeros(n_classes, np.int64), np.full(n_classes, stats.n_weighted)
    while (n_steps + n_active).max() <= epochs * rows.n_rows:
        stop_if_abandoned()
        kernel.sweep(metrics[0].scales if metrics else None)
        if metrics:
            _recentre(kernel, metrics, contraction(problem, stats))
        n_steps += n_active
        n_active = kernel.count_within(SHRINK_TOLERANCE * kernel.violations)
        # Half the dual variables' mean size is a fair guess at the objective.
        unfinished = kernel.estimates > wanted * kernel.dual_sizes / 2
        if SCATTERING * n_active[unfinished].sum() <= cost:
            break
    vectors = (read_table(x, n_classes) for x in (kernel.dual_coef, kernel.kkt_margins, kernel.v))
    progress = map(kernel.state, range(n_classes)), kernel.violations, kernel.estimates
    for metric in metrics:
        metric.scales = metric.scales.copy()
    own = metrics or repeat(None)
    return list(map(BatchedStart, n_steps.tolist(), *vectors, *progress, own))


def _recentre(
    kernel: BatchedCoordinates, metrics: list[ProximalMetric], contraction: float
) -> None:
    """Add the penalty's part to each class's estimate, and move its centre. All keep one kappa."""
    unit, scales, row_gap, gap = metrics[0].unit, metrics[0].scales, 0.0, 0.0
    for k, metric in enumerate(metrics):
        own = metric.gap(kernel.v[:, k], unit * kernel.state(k)["dual_sum"], 0)
        row_gap, gap = row_gap + unit * kernel.estimates[k], gap + own
        kernel.estimates[k] += own / (unit * contraction)
    columns = metrics[0].columns
    before = scales[columns]
    for k, metric in enumerate(metrics):
        scales[columns] = before
        metric.balance(row_gap, gap, 1)
        metric.recentre(kernel.v[:, k])
