"""Timing rivals in turn, so that the machine's noise falls on all alike."""

import time

import numpy as np


def seconds_a_step(*runs, rounds=7):
    """Return the best time for a step of each (function, steps), taking them in turns."""
    times = np.empty((rounds, len(runs)))
    for row in times:
        for k, (function, n_steps) in enumerate(runs):
            started = time.perf_counter()
            function(n_steps)
            row[k] = (time.perf_counter() - started) / n_steps
    return times.min(axis=0)
