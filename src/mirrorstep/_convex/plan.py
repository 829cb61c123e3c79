"""What a method makes of a problem before its first step."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .._kernels.convex.methods import MirrorDescent
from .._rules.averaging import AveragingRule
from .._rules.blocks import Blocks
from .._rules.schedules import Schedule
from .._utils.types import Floats
from ..steps import StepRule

# A computation that needs subgradients: it yields each point and is sent a subgradient there.
Answer = TypeVar("Answer")
Inquiry = Generator[Floats, Floats, Answer]


@dataclass(frozen=True)
class Plan:
    """How a run goes. `step` and `average` are as the user could have given them."""

    kernel: Callable[..., MirrorDescent]
    schedule: Schedule
    blocks: Blocks
    step: StepRule | str
    average: str | AveragingRule | None
    constants: dict[str, Any] = field(default_factory=dict)
    estimated: tuple[str, ...] = ()
