"""Jobs whose rows have a dual variable for each class, on shards or in memory."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..._objective.multiclass.problem import LabelledRows, MulticlassPass, MulticlassPasses
from ..._shards.jobs import Job, JobContext, Jobs, as_jobs
from ..._utils.types import Floats
from ..loop import in_lockstep

T = TypeVar("T")


class MulticlassJob(Job):
    of_all_classes = True

    @property
    def moves_duals(self) -> bool:
        return False

    @abstractmethod
    def on(self, data: LabelledRows, dual_coef: Floats, n_parallel: int = 1) -> Any:
        """Return numbers and arrays that add up. If `moves_duals`, those change in place."""

    def run(self, context: JobContext) -> tuple[Any, Floats | None]:
        local, stored = context.data, context.dual_coef
        data = LabelledRows.of(local.rows, local.targets, local.n_threads)
        shape = data.rows.n_rows, data.n_classes
        if len(stored) == data.rows.n_rows:  # none have been stored yet
            dual_coef = np.zeros(shape)
        else:
            dual_coef = (stored.copy() if self.moves_duals else stored).reshape(shape)
        result = self.on(data, dual_coef, context.n_parallel)
        return result, dual_coef.ravel() if self.moves_duals else None


@dataclass(frozen=True)
class ReadingJob(MulticlassJob):
    function: MulticlassPass

    def on(self, data: LabelledRows, dual_coef: Floats, n_parallel: int = 1) -> Any:
        return self.function(data, dual_coef)


def reading(passes: MulticlassPasses[T]) -> Jobs[T]:
    return as_jobs(passes, ReadingJob)


def run_in_memory(jobs: Jobs[T], data: LabelledRows, dual_coef: Floats) -> T:
    def serve(requests: Mapping[int, MulticlassJob]) -> dict[int, Any]:
        return {k: job.on(data, dual_coef) for k, job in requests.items()}

    return in_lockstep([jobs], serve, 1)[0]
