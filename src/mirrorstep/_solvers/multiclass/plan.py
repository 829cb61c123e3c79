"""Which solver a loss over all classes begins with, and which may take over. See `../auto.py`."""

import os

import numpy as np

from ..._objective.duality import Check
from ..._utils.types import Floats
from ..base import Solver
from ..sharded import JobSolver
from ..switching import Rival
from .newton import MulticlassNewtonSolver
from .sdca import BlockSdcaSolver
from .setting import Setting


class MulticlassPlan:
    def __init__(self, requested: str, setting: Setting) -> None:
        self.requested, self.setting = requested, setting
        self.first_method = os.environ.get("M", "sdca")

    def solver(self, model: Floats, cold: bool, rng: np.random.Generator) -> JobSolver:
        if self.first_method == "sdca":
            return BlockSdcaSolver(self.setting, model, cold, rng)
        return MulticlassNewtonSolver(self.setting, model, None, self.first_method)
