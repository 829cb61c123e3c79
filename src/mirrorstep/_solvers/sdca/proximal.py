"""SDCA on rows in memory, in the diagonal metric of `metric.py`."""

import math
from dataclasses import replace

from ..._kernels.linear.sdca import DualCoordinates
from ..._objective.duality import Check
from ..._objective.losses import Loss
from ..._objective.penalties import Penalty
from ..._objective.problem import Point
from ..._objective.statistics import MemoryStats
from ..._utils.types import Floats
from ..base import Solver
from ..warm_start import WarmStart
from .batched import BatchedStart
from .metric import metric_for
from .parameters import (
    METRIC_DRIFT,
    PROGRESS,
    RECENTRING_COST,
    StepParameters,
    metric_parameters,
    metric_suits_float32,
    unit_of,
    variables_of,
)
from .solver import SdcaSolver
from .threads import ThreadTeam


class ProximalSdcaSolver(SdcaSolver):
    @staticmethod
    def requirement(loss: Loss, penalty: Penalty) -> str | None:
        """It can do without an L2 part, but needs a rival then: its safeguard does not hold."""
        return SdcaSolver.requirement(loss, replace(penalty, l2=unit_of(penalty)))

    def _prepare(
        self, stats: MemoryStats, start: WarmStart | BatchedStart | None, seed: int
    ) -> bool:
        problem, rows = self.problem, self.problem.rows
        if isinstance(start, BatchedStart) and start.metric:
            self.metric = start.metric
        else:
            self.metric = metric_for(problem, stats)
            rows = self.metric.renumber(rows)
            warm = start if isinstance(start, WarmStart) else None
            self.metric.start(warm and warm.coef, warm and warm.XTu)
        self.wide_columns = self.metric.columns[self.metric.wide]
        self.parameters: StepParameters = metric_parameters(problem, self.metric.mean_norm)
        self.variables = variables_of(problem, stats, in_metric=True)
        self.kernel = DualCoordinates(rows, self.parameters, self.variables, seed, stats.row_cache)
        self.kernel.use_metric(self.metric.scales, self.metric.kernel_offsets)
        self.kernel.drift_factor = METRIC_DRIFT
        # Between two moves of the centre, the steps must read enough entries to pay for one.
        row_cost = rows.n_entries / rows.n_rows + 16
        self.min_steps = min(
            RECENTRING_COST * (len(self.metric.columns) + 2000) / row_cost, rows.n_rows
        )
        self.steps_at_centre, self.recentring_due = 0, False
        self.objective = start.objective if isinstance(start, WarmStart) else problem.null_loss
        return metric_suits_float32(problem, stats)

    def _load(self, XTu: Floats, float32: bool) -> None:
        dual_sum = self._dual_sum()
        self.kernel.load(self.metric.v(self.metric.centred(XTu, dual_sum)), float32, self.n_threads)
        self.kernel.state |= {"dual_sum": dual_sum / self.unit}

    def _score_at_centre(self, coef: Floats) -> float:
        return self.metric.score_at_offsets(coef)

    def _sweep(self, budget: int, target: float, team: ThreadTeam | None) -> int:
        kernel, metric, taken = self.kernel, self.metric, 0
        while taken < budget:
            if self.recentring_due:  # only now, so that a check sees the weights that a sweep left
                metric.recentre(kernel.edit_v())
                self.steps_at_centre, self.recentring_due = 0, False
            before, min_steps = kernel.estimate, math.ceil(self.min_steps - self.steps_at_centre)
            count = kernel.advance(budget - taken, math.inf, team, min_steps)
            taken, self.steps_at_centre = taken + count, self.steps_at_centre + count
            if not kernel.between_sweeps:
                kernel.estimate = before  # the kernel's own leaves out the penalty's part
                break
            row_gap, dual_sum = self.unit * kernel.estimate, self.unit * kernel.state["dual_sum"]
            gap = metric.gap(kernel.edit_v(), dual_sum, self.objective)
            metric.balance(row_gap, gap, self.steps_at_centre / self.steps_per_epoch)
            kernel.estimate += gap / (self.unit * self.contraction)
            self.recentring_due = True
            if kernel.estimate <= target:
                break
        return taken

    def _coef(self) -> Floats:
        return self.metric.coef(self.kernel.edit_v())

    def candidate(self) -> Point:
        coef, intercept, dual_coef = super().candidate()
        return Point(coef, intercept - self._score_at_centre(coef), dual_coef)

    def _kkt_margins(self, coef: Floats, scores: Floats) -> Floats:
        return self.kernel.kkt_margins(scores - self._score_at_centre(coef))

    def review(self, check: Check, gap: float, wanted_gap: float) -> Solver:
        if not gap < PROGRESS * self.last_gap:
            self.metric.retreat()
        self.objective = check.primal.objective
        return super().review(check, gap, wanted_gap)
