"""BLAS has one thread while ours run, and its former limit afterwards, whoever ends last."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
import scipy.linalg  # noqa: F401  # loads its BLAS
from threadpoolctl import ThreadpoolController, threadpool_limits

from mirrorstep._utils.threads import in_threads

# Other tests' libraries may bring a BLAS of another kind.
BLAS = ThreadpoolController().select(user_api="blas").select(threading_layer="pthreads")
pytestmark = pytest.mark.skipif(
    not BLAS.lib_controllers,
    reason="needs a BLAS with one limit for the process",
)


def limits():
    return {library.get_num_threads() for library in BLAS.lib_controllers}


@pytest.fixture(autouse=True)
def _three_blas_threads():
    """They are set by a thread that then ends, and so has no claim on the limit."""
    with ThreadPoolExecutor(1) as setter:
        limit = setter.submit(BLAS.limit, limits=3).result()
    yield
    with ThreadPoolExecutor(1) as setter:
        setter.submit(limit.restore_original_limits).result()


@pytest.fixture
def pool():
    """Threads that live on after their work, as in a server."""
    with ThreadPoolExecutor(2) as pool:
        yield pool


@contextmanager
def threaded_call(pool):
    started, ended = threading.Barrier(3, timeout=30), threading.Event()
    call = pool.submit(in_threads, lambda *_: (started.wait(), ended.wait(30)), 2, 2)
    started.wait()
    try:
        yield
    finally:
        ended.set()
        call.result()


def test_overlapping_calls_share_the_limit_and_restore_it(pool):
    with ExitStack() as first:
        first.enter_context(threaded_call(pool))
        with threaded_call(pool):
            first.close()
            assert limits() == {1}
    assert limits() == {3}


def test_another_thread_can_set_a_limit_afterwards(pool):
    with threaded_call(pool):
        assert limits() == {1}
    with threadpool_limits(2):
        assert limits() == {2}
    assert limits() == {3}


def test_a_limit_that_ends_during_a_call_is_not_brought_back(pool):
    with ExitStack() as theirs:
        theirs.enter_context(threadpool_limits(2))
        with threaded_call(pool):
            theirs.close()
    assert limits() == {3}


def test_a_library_with_a_limit_for_each_thread(pool, monkeypatch):
    local = threading.local()

    class PerThread(type(BLAS.lib_controllers[0])):
        def get_num_threads(self):
            return getattr(local, "limit", 3)

        def set_num_threads(self, limit):
            local.limit = limit

    library = object.__new__(PerThread)
    vars(library).update(vars(BLAS.lib_controllers[0]))
    controller = ThreadpoolController()
    controller.lib_controllers = [library]
    monkeypatch.setattr("mirrorstep._utils.blas._libraries", lambda: controller)
    with threaded_call(pool):
        assert in_threads(lambda *_: library.get_num_threads(), 2, 2) == [1, 1]
        assert library.get_num_threads() == 3
