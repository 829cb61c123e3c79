"""What a user sees of a fit while it runs: progress on standard error, and their own callback."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import numpy as np

from .._objective.duality import Check
from .._objective.targets import Targets
from .._solvers.base import Solver
from .._solvers.history import Record
from .._solvers.loop import Observer
from .._solvers.progress import Reporter, reporter
from .options import Options
from .outputs.columns import ColumnMap


class Observers:
    """For all the problems of a fit.

    The model lacks the first `skipped` of a solver's weights. The rest are of these `columns`.
    """

    def __init__(
        self,
        report: Reporter,
        options: Options,
        targets: Targets,
        skipped: int,
        final: bool,
        columns: ColumnMap | None,
    ) -> None:
        self.report, self.targets, self.skipped, self.columns = report, targets, skipped, columns
        self.callback = options.callback if final else None
        self.stopped, self.lock = False, threading.Lock()

    def of(
        self, k: int, time_offset: float, after_epoch: Callable[[Solver, int], None]
    ) -> Observer:
        return Observer(time_offset, partial(self.report, k), after_epoch, partial(self._call, k))

    def of_classes(
        self, time_offset: float, after_epoch: Callable[[Solver, int], None]
    ) -> Observer:
        """Return that of a loss over all classes, which is a single problem."""
        return Observer(
            time_offset, partial(self.report, 0), after_epoch, partial(self._call, None)
        )

    def _call(self, k: int | None, check: Check, record: Record) -> bool:
        """Once the callback has asked to stop, every problem ends at its next check."""
        if self.callback is None:
            return False
        from scipy.optimize import OptimizeResult  # slow to import

        from .._running import asks_to_stop

        targets = self.targets
        label = k if targets.multi_output else None
        coef, intercept = check.primal.coef, cast(Any, check.primal.intercept)
        if k is None:
            coef, intercept = coef[:-1].T, coef[-1].copy()
        elif targets.classes is not None:
            label = targets.classes[targets.positive_class(k)]
        coef, gap = coef[..., self.skipped :], record.gap
        if self.columns and (merged := self.columns.merged):
            n_scores = len(np.atleast_2d(coef))
            gap += merged.rounding_cost(n_scores, merged.greatest_term(coef), record.objective)
        state = OptimizeResult(
            x=self.columns.widen(coef) if self.columns else coef.astype(np.float64, order="C"),
            intercept=intercept,
            fun=record.objective,
            gap=gap,
            nit=record.epoch,
            label=label,
        )
        with self.lock:
            self.stopped = self.stopped or asks_to_stop(self.callback, state)
            return self.stopped


@contextmanager
def observing(
    options: Options,
    targets: Targets,
    skipped: int = 0,
    final: bool = True,
    columns: ColumnMap | None = None,
) -> Iterator[Observers]:
    """Only the `final` fit calls back: not those of a cross-validation's folds."""
    verbose = bool(options.parameters["verbose"])
    noun = "target" if targets.classes is None else "label" if targets.multi_output else "class"
    n_problems = 1 if options.multiclass_loss(targets) else targets.n_problems
    with reporter(verbose, n_problems, options.stopping, noun) as report:
        yield Observers(report, options, targets, skipped, final, columns)
