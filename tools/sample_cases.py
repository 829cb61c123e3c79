"""A pytest plugin for `dev.py aarch64`: run every test, but only some of its parametrised cases."""

import random
from collections import defaultdict


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, default=4, help="the most cases to run of each test")


def pytest_collection_modifyitems(config, items):
    cases = defaultdict(list)
    for item in items:
        name, _, case = item.nodeid.partition("[")
        if "avx2" not in case:  # These would be skipped, and take the place of others.
            cases[name].append(item)
    # Every n-th case would not do, since many tests choose a loss by the seed's remainder.
    chosen = set()
    for name, group in cases.items():
        chosen.update(random.Random(name).sample(group, min(config.option.cases, len(group))))
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = [item for item in items if item in chosen]
