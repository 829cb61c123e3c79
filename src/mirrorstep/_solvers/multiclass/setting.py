"""What the solvers of one problem know of it, and of where its rows are."""

from dataclasses import dataclass

from ..._objective.multiclass.problem import MulticlassSpec
from ..._objective.statistics import ColumnStats, DataStats, MemoryStats
from ..._shards.statistics import ShardedStats
from ..sdca.metric import columns_for_metric


@dataclass(frozen=True)
class Setting:
    spec: MulticlassSpec
    stats: DataStats
    tol: float
    sequential: bool = True  # as `Shards` has it

    @property
    def in_memory(self) -> bool:
        return isinstance(self.stats, MemoryStats)

    @property
    def ordered(self) -> bool:
        """Whether no row repeats a column."""
        stats = self.stats
        if isinstance(stats, MemoryStats):
            return stats.rows.n_unordered == 0
        return isinstance(stats, ShardedStats) and stats.ordered

    def columns(self) -> ColumnStats:
        """For the metric, to which estimates will do."""
        stats = self.stats
        if isinstance(stats, MemoryStats):
            return columns_for_metric(self.spec.penalty, stats)
        return stats.columns
