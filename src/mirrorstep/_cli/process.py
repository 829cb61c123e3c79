"""The standard streams and the signals, for as long as a command runs."""

import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from .._io.atomic import remove_scratch_files
from .._io.descriptors import DescriptorWriter

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def checked_streams() -> Iterator[None]:
    """Whatever is printed reaches standard output in full, or raises an OSError that names it."""
    # With standard error closed, `print` would put the messages among the results.
    with redirect_stdout(_checked_output()), redirect_stderr(sys.stderr or io.StringIO()):
        try:
            yield
        finally:
            sys.stdout.flush()


def _checked_output() -> TextIO:
    """Python's own ignores a short write if it is unbuffered, and else may fail only at exit."""
    stream, number, encoding = sys.stdout, -1, "utf-8"  # if it is closed, writing fails
    if stream is not None:
        if not isinstance(stream, io.TextIOWrapper):
            return stream
        stream.flush()
        if not isinstance(getattr(stream.buffer, "raw", stream.buffer), io.FileIO):
            stream.reconfigure(errors="backslashreplace")
            return stream
        number, encoding = stream.fileno(), stream.encoding
    writer: Any = DescriptorWriter(number, "standard output")
    return io.TextIOWrapper(writer, encoding, "backslashreplace")  # it may lack a label's letters


@contextmanager
def tidy_termination() -> Iterator[None]:
    """Remove unfinished files on SIGTERM and SIGHUP, unless those are ignored, as under nohup."""
    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in _ENDINGS:
                if signal.getsignal(number) == signal.SIG_DFL:
                    signal.signal(number, _terminate)
                    handlers.callback(signal.signal, number, signal.SIG_DFL)
        yield


def _terminate(number: int, _: object) -> None:
    # An exception would not reach a checkpoint that another thread is writing.
    remove_scratch_files()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process survives the signal
