"""Writing a file whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from .._types import PathLike


def check_writable(path: PathLike) -> None:
    """Raise now the commonest errors that writing `path` would raise after a long computation."""
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path) or not os.path.basename(path):
        code = errno.EISDIR
    elif _is_stream(path):
        return
    elif not os.path.isdir(folder):
        code = errno.ENOENT
    elif not os.access(folder, os.W_OK):
        code = errno.EACCES
    else:
        return
    raise OSError(code, os.strerror(code), os.fspath(path))


def _is_stream(path: PathLike) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only once it is complete and on the disk."""
    check_writable(path)
    if _is_stream(path):  # a pipe or a device must be written to, not replaced
        with open(path, "wb") as file:
            yield file
        return

    target = os.path.realpath(path)  # a symbolic link stays a link
    scratch = os.path.join(os.path.dirname(target), f".mirrorstep-{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            os.unlink(scratch)
