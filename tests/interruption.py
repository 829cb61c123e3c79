"""Ctrl-C for tests. SIGINT itself will not do: a job run in the background ignores it."""

import signal
from contextlib import contextmanager

import pytest


@contextmanager
def interrupted():
    """Expect the block to be stopped by what Ctrl-C does, after 20 ms of processor time."""
    if not hasattr(signal, "setitimer"):
        pytest.skip("no interval timers")
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
