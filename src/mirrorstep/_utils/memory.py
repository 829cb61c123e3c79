"""Refusing work that cannot fit, before the operating system kills the process for it."""

import os
import sys
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_limit() -> float:
    """Return the bytes of memory that the machine or container has; infinity if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: int) -> None:
    """For a reader, which names its file before this reason."""
    if n_bytes > min(limit := memory_limit(), sys.maxsize):
        raise ValueError(
            f"it needs {n_bytes / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f} GB"
        )


def require_weights(n_vectors: int, n_features: int) -> None:
    """Raise MemoryError if `n_vectors` float64 vectors of length `n_features` cannot fit."""
    needed = 8 * n_vectors * n_features
    if needed > 1 << 26 and needed > (limit := memory_limit()):
        raise MemoryError(
            f"the weights of {n_features:,} features need {needed / 1e9:,.1f} GB of memory, and "
            f"there is {limit / 1e9:,.1f} GB. Renumber the features or hash them into fewer columns"
        )
