"""Which solver a loss over all classes begins with, and which may take over. See `../auto.py`.

The methods are "sdca", and those of `newton.py`. Costs are counted in entries of X read by a sparse
product, as in `_objective/linalg.py`.
"""

import numpy as np

from ..._objective.duality import Check
from ..._objective.linalg import dense_cost
from ..._objective.multiclass.duals import MOST_COUPLED
from ..._utils.types import Floats
from ..auto import DENSE, LBFGS_STEPS, NEGLIGIBLE_COST, NEWTON_STEPS
from ..base import Solver
from ..sdca.parameters import metric_in_range
from ..sdca.proximal import ProximalSdcaSolver
from ..sharded import JobSolver
from ..switching import MAX_EPOCHS, Rival
from .constants import (
    CORRELATED,
    ENTRY_COST,
    KINK_PREFERENCE,
    LARGEST_COVARIANCE,
    LARGEST_HESSIAN,
    LARGEST_SENT_HESSIAN,
    SCORE_COST,
)
from .newton import MulticlassNewtonSolver
from .sdca import BlockSdcaSolver
from .setting import Setting


class MulticlassPlan:
    def __init__(self, requested: str, setting: Setting) -> None:
        self.setting, self.spec, self.stats = setting, setting.spec, setting.stats
        self.kinked = not self.spec.multiclass_loss.smooth
        self.methods = ["sdca"] if requested == "dual" else self._newton_methods()
        if requested == "auto" and self._sdca_is_quicker():
            # From a diagonal, L-BFGS does worse than SDCA, and at a kink far worse.
            rivals = [each for each in self.methods if each != "lbfgs"]
            self.methods = ["sdca", *(rivals or ([] if self.kinked else ["lbfgs"]))]

    @property
    def _order(self) -> int:
        return (self.stats.n_features + 1) * self.spec.n_classes

    @property
    def _pass_cost(self) -> float:
        stats = self.stats
        return (ENTRY_COST * stats.n_entries + SCORE_COST * stats.n_rows) * self.spec.n_classes

    def _cost(self, method: str) -> float:
        """Guess the whole cost of one of Newton's methods, in passes."""
        if method != "hessian":
            return LBFGS_STEPS[self.kinked] * (1 + 20 * self._order / self._pass_cost)
        n_curved = self.stats.n_weighted / (2 if self.kinked else 1)
        return NEWTON_STEPS[self.kinked] * (1 + dense_cost(n_curved, self._order) / self._pass_cost)

    def _newton_methods(self) -> list[str]:
        """L-BFGS while the Hessian is dear; which is the last resort, if it can be formed."""
        spec, stats = self.spec, self.stats
        small = stats.n_features <= LARGEST_COVARIANCE and spec.n_classes <= MOST_COUPLED
        # Under an L1 part a step multiplies by the covariance often, which only dense data repay.
        lbfgs = "kronecker" if small and (self._dense or not spec.penalty.l1) else "lbfgs"
        if self._order > (LARGEST_HESSIAN if self.setting.sequential else LARGEST_SENT_HESSIAN):
            return [lbfgs]
        preference = KINK_PREFERENCE if self.kinked else 1
        cheap = self._tiny or self._cost("hessian") < preference * self._cost(lbfgs)
        # Without a penalty there is no gap, by which L-BFGS could be seen to stall.
        return ["hessian"] if cheap else [lbfgs, "hessian"] if spec.penalty else [lbfgs]

    @property
    def _dense(self) -> bool:
        return self.stats.n_entries > DENSE * self.stats.n_rows * self.stats.n_features

    @property
    def _tiny(self) -> bool:
        return dense_cost(self.stats.n_weighted, self._order) < NEGLIGIBLE_COST

    def _sdca_is_quicker(self) -> bool:
        spec, stats = self.spec, self.stats
        if not (spec.penalty and ProximalSdcaSolver.supports(spec.loss, spec.penalty)):
            return False
        if self._tiny or not metric_in_range(spec, stats):
            return False
        # Shards in parallel slow it down, but L-BFGS stalls at kinks.
        if not self.setting.sequential:
            return self.kinked and self.methods == ["lbfgs"]
        # Dense columns are correlated, which no diagonal metric mends.
        tall = stats.n_weighted > 4 * stats.n_features
        return not (self._dense and tall and spec.condition_over_n(stats) > CORRELATED)

    def solver(
        self, model: Floats, cold: bool, rng: np.random.Generator, place: int = 0
    ) -> JobSolver:
        """Return that of the method at this place in `methods`, with the next as its rival."""
        method = self.methods[place]
        solver: JobSolver
        if method == "sdca":
            solver = BlockSdcaSolver(self.setting, model, cold, rng)
        else:
            solver = MulticlassNewtonSolver(self.setting, model, method)

        def make_rival(latest: Check, best: Check) -> Solver:
            return self.solver(best.primal.coef, False, rng, place + 1)

        if rivals := self.methods[place + 1 :]:
            cost = self._cost(rivals[0]) if rivals[0] != "lbfgs" else MAX_EPOCHS
            solver.rival = Rival(cost, make_rival, self.spec.null_loss)
        return solver
