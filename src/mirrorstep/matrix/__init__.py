"""Matrix mirror descent with the von Neumann entropy, for semidefinite sums and games."""

from ._sums import minimize_sum
from ._variational import solve_vi

__all__ = ["minimize_sum", "solve_vi"]
