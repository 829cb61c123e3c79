"""Adding up the results of work on parts of the rows."""

import operator
from typing import TypeVar

T = TypeVar("T")


def add(left: T, right: T) -> T:
    """Add two results, field by field."""
    if isinstance(left, tuple) and isinstance(right, tuple):
        return type(left)(*map(add, left, right))
    total: T = operator.add(left, right)
    return total
