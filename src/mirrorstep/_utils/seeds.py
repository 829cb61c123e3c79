"""Random streams that derive from a user's generator."""

import copy

import numpy as np


def draw_seed(rng: np.random.Generator) -> int:
    """Return a state for the kernels' own generator."""
    return int(rng.integers(2**64, dtype=np.uint64))


def side_stream(rng: np.random.Generator) -> np.random.Generator:
    """Return a second generator, determined by `rng`, which is left as it was."""
    return np.random.default_rng(draw_seed(copy.deepcopy(rng)))
