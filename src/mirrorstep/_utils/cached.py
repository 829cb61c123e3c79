"""A cached property that threads do not queue for.

Before Python 3.12, `functools.cached_property` holds one lock for all instances of a class.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class cached(Generic[T]):
    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            raise AttributeError(f"only an instance has {self.compute.__name__}")
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value
