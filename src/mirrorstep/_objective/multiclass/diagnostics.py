"""Problems over all classes whose optimum does not exist. A small gap does not reveal that."""

from functools import partial

import numpy as np

from ..._utils.types import Floats
from ..diagnostics import separable
from .losses import own_class
from .problem import LabelledRows, MulticlassPasses, MulticlassSpec, RowBlock


def _count_wrong(model: Floats, data: LabelledRows, stored: Floats) -> int:
    table = data.table(model)

    def work(block: RowBlock) -> int:
        scores = block.scores(table)
        n_as_high = np.count_nonzero(scores >= scores[own_class(block.codes)][:, None], axis=1)
        return int(np.count_nonzero((n_as_high != 1) & (block.row_weights > 0)))

    return data.add_up(work).sums


def diagnose_classes(spec: MulticlassSpec, model: Floats) -> MulticlassPasses[str | None]:
    """Return what a user should be told, if the unpenalised features separate all classes."""
    if len(unpenalised := spec.penalty.unpenalised(len(model) - 1)) == 0:
        return None
    free = np.zeros_like(model)
    free[unpenalised], free[-1] = model[unpenalised], model[-1]
    if (yield partial(_count_wrong, free)):
        return None
    return separable(spec)
