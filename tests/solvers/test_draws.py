"""The random generator and the draws made from it."""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from mirrorstep._kernels.core import draws
from mirrorstep._rules.blocks import Blocks


def seeded(seed=0):
    return np.array([seed], np.uint64)


def test_the_generator_is_splitmix64():
    state, expected = 1234567, []
    for _ in range(5):
        word = state = (state + 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        expected.append((word ^ word >> 31) >> 2)
    assert draws.uniform(seeded(1234567), 2**62, 5).tolist() == expected


def test_all_permutations_are_equally_likely():
    rng, seen = seeded(), Counter()
    for _ in range(12_000):
        items = np.arange(4)
        draws.shuffle(rng, items)
        seen[tuple(items)] += 1
    assert len(seen) == 24
    assert chisquare(list(seen.values())).pvalue > 1e-3


@pytest.mark.parametrize("probabilities", [None, [0.001, 0.6, 0.009, 0.3, 0.09], [0.2] * 5])
def test_blocks_are_drawn_with_their_probabilities(probabilities):
    counts = np.bincount(Blocks(5, probabilities, 11).draw(seeded(), 200_000))
    assert chisquare(counts, 200_000 * np.array(probabilities or [0.2] * 5)).pvalue > 1e-3


def test_block_bounds():
    assert Blocks(3, None, 11).bounds.tolist() == [0, 4, 8, 11]
    assert Blocks([1, 7, 3], None, 11).bounds.tolist() == [0, 1, 8, 11]
