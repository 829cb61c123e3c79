"""Writing a file whole or not at all."""

import errno
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, cast

from .._utils.types import PathLike
from .descriptors import DescriptorWriter, descriptor_link, own_descriptor

_scratch_files: set[str] = set()  # of the writes under way, on any thread


def check_writable(path: PathLike) -> None:
    """Raise now the commonest errors that writing `path` would raise after a long computation."""
    with suppress(FileNotFoundError):
        os.stat(path)  # refuses a loop of links, and too long a name
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path) or not os.path.basename(path):
        code = errno.EISDIR
    elif own_descriptor(path) is not None or _is_stream(path):
        return
    elif not os.path.isdir(folder):
        code = errno.ENOENT
    elif not os.access(folder, os.W_OK):
        code = errno.EACCES
    else:
        return
    raise OSError(code, os.strerror(code), os.fspath(path))


def _is_stream(path: PathLike) -> bool:
    return os.path.exists(path) and (not os.path.isfile(path) or descriptor_link(path) is not None)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only once it is complete and on the disk.

    A pipe, a device or an open descriptor is written to, not replaced. Errors name `path`.
    """
    check_writable(path)
    # A symbolic link stays a link.
    writing = _appending(path) if _is_stream(path) else _replacing(os.path.realpath(path))
    try:
        with writing as file:
            yield file
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def remove_scratch_files() -> None:
    """For a process that is about to die without unwinding."""
    for scratch in _scratch_files.copy():
        with suppress(OSError):
            os.unlink(scratch)


@contextmanager
def _appending(path: PathLike) -> Iterator[BinaryIO]:
    name = os.fsdecode(path)
    if (number := own_descriptor(path)) is None:
        with open(path, "ab" if os.path.isfile(path) else "wb", buffering=0) as file:
            yield cast(BinaryIO, DescriptorWriter(file.fileno(), name))
        return
    # Opening the path again would lose the descriptor's position, which the shell shares.
    if printed := {1: sys.stdout, 2: sys.stderr}.get(number):
        with suppress(ValueError):  # it may be closed
            printed.flush()
    yield cast(BinaryIO, DescriptorWriter(number, name))


@contextmanager
def _replacing(target: str) -> Iterator[BinaryIO]:
    folder = os.path.dirname(target)
    scratch = os.path.join(folder, f".mirrorstep-{secrets.token_hex(8)}.tmp")
    _scratch_files.add(scratch)
    try:
        unnamed = _open_unnamed(folder)
        with unnamed or open(scratch, "xb") as file:
            _copy_mode(target, file)
            yield file
            _sync(file)
            if unnamed:
                _give_name(file, scratch, target)
        os.replace(scratch, target)
    finally:
        with suppress(OSError):
            os.unlink(scratch)
        _scratch_files.discard(scratch)


def _open_unnamed(folder: str) -> BinaryIO | None:
    """Linux can make a file without a name, which not even a kill leaves behind."""
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    except (AttributeError, OSError):
        return None


def _give_name(file: BinaryIO, scratch: str, target: str) -> None:
    try:
        # Only with a dir_fd does Python call linkat, which can follow the link. An absolute
        # path makes its value irrelevant.
        os.link(f"/proc/self/fd/{file.fileno()}", scratch, src_dir_fd=file.fileno())
    except OSError:  # there is no /proc, or the file system has no hard links
        file.seek(0)
        with open(scratch, "xb") as copy:
            _copy_mode(target, copy)
            shutil.copyfileobj(file, copy)
            _sync(copy)


def _copy_mode(target: str, file: BinaryIO) -> None:
    with suppress(AttributeError, OSError):  # Windows lacks fchmod before Python 3.13
        os.fchmod(file.fileno(), stat.S_IMODE(os.stat(target).st_mode))


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
