"""Writing to a file descriptor that is already open, such as standard output."""

import errno
import io
import os
import re
import select
from typing import Any

from .._utils.types import PathLike

_FOLDER = re.compile(r"/dev/fd|/proc/\d+(/task/\d+)?/fd")
_MAX_LINKS = 40


def descriptor_link(path: PathLike) -> str | None:
    """Return the entry of /dev/fd or /proc/PID/fd that `path` leads to, as /dev/stdout does."""
    place = os.fsdecode(path)
    for _ in range(_MAX_LINKS):
        folder, name = os.path.realpath(os.path.dirname(place)), os.path.basename(place)
        if _FOLDER.fullmatch(folder) and name.isdecimal():
            return os.path.join(folder, name)
        if not os.path.islink(place):
            break
        place = os.path.join(folder, os.readlink(place))
    return None


def own_descriptor(path: PathLike) -> int | None:
    """Return the descriptor of this process that `path` names. It must be open for writing."""
    link = descriptor_link(path)
    if link is None or not link.startswith(("/dev/fd/", os.path.realpath("/proc/self") + "/")):
        return None
    import fcntl  # Windows has neither this nor such paths

    number = int(os.path.basename(link))
    if not os.path.exists(link) or fcntl.fcntl(number, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(errno.EBADF, "not open for writing", os.fspath(path))
    return number


class DescriptorWriter(io.RawIOBase):
    """Writes every byte or raises, where a raw file may write some. It leaves the descriptor open.

    It cannot seek, since the file may be in append mode or hold another program's output.
    """

    def __init__(self, number: int, name: str) -> None:
        self.number, self.name = number, name

    def writable(self) -> bool:
        return True

    def write(self, data: Any, /) -> int:
        left = whole = memoryview(data).cast("B")
        while left:
            try:
                left = left[os.write(self.number, left) :]
            except BlockingIOError:  # whoever shares a pipe can make it non-blocking
                select.select([], [self.number], [])
            except OSError as error:
                raise OSError(error.errno, error.strerror, self.name) from None
        return len(whole)
