from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, type_check_only

from ..._utils.types import Floats, Integers
from ..core.rows import Rows
from .losses import LossConstants

@type_check_only
class PenaltyConstants(Protocol):
    @property
    def l1(self) -> float: ...
    @property
    def l2(self) -> float: ...
    @property
    def factors(self) -> Floats | None: ...

class AdaptiveWeights:
    n_steps: int
    work: int
    def __init__(
        self,
        n_features: int,
        n_outputs: int,
        penalty: PenaltyConstants,
        fit_intercept: bool,
        prior_steps: float,
        constants: NamedTuple,
        multiclass: bool = False,
    ) -> None: ...
    def start_from(
        self, coefs: Floats | None, intercepts: Floats | float, metrics: Floats | float = 1
    ) -> None: ...
    def state(self) -> dict[str, Any]: ...
    def restore(self, state: Mapping[str, Any]) -> bool: ...
    def begin(self) -> None: ...
    def undo(self) -> None: ...
    def answer(self, columns: Integers | None = None) -> tuple[Floats, Floats]: ...
    def advance(
        self,
        rows: Rows,
        loss: LossConstants,
        inverse_curvatures: Floats,
        order: Integers,
        targets: Floats,
        relative_weights: Floats,
    ) -> bool: ...
