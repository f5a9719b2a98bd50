"""Locks that keep two live runs from writing the same file.

A lock is held on a hidden file beside the output, since the output itself is replaced. It is a POSIX record lock: the
system frees it when its process dies, a forked child does not inherit it, and NFS passes it between machines. Such a
lock does not tell the threads of a process apart, so the process also keeps a table of those that it holds.
"""

import errno
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

from .interrupts import uninterrupted

OWNER, TURN = 0, 1
"""The bytes of that file that are locked: by whoever may write, and by a brief writer, for which the next one waits."""

_holders: dict[tuple[int, Path], object] = {}
"""For each process and locked path, the thread that holds it. A forked child finds none of its own here."""


class OutputError(FileExistsError, ValueError):
    """A file may not be written, because it is an input, is not this writer's own, or is in use by another run."""


class _NotYet(Exception):
    """A lock cannot be had at this moment, but soon can."""


def hidden_beside(path: Path, role: str) -> Path:
    """Return the name of a hidden file that serves `path`. It keeps the ending, from which writers tell the format."""
    name = path.name
    if len(name.encode(errors="replace")) > 200:  # File systems allow 255 bytes.
        name = sha256(os.fsencode(name)).hexdigest() + "".join(path.suffixes[-2:])[-20:]
    return path.with_name(f".{role}.{name}")


def is_held(path: Path) -> bool:
    """Return whether this thread holds the lock of a path."""
    return _holders.get(_key(path)) is threading.current_thread()


@contextmanager
def locked(path: Path, is_brief: bool = False) -> Iterator[bool]:
    """Hold the lock of a path, or raise `OutputError` if another run does. Yield whether a killed run had left it.

    Missing folders are made, and removed again if they stay empty. Where the system has no locks, only the runs
    of this process are kept apart. Brief writers take turns, as when each process of a job saves the same model.
    """
    key = process, target = _key(path)
    if key in _holders or _holders.setdefault(key, threading.current_thread()) is not threading.current_thread():
        raise _in_use(path)
    file, descriptor = hidden_beside(target.with_name(f"{target.name}.lock"), "torchace"), None
    made = [folder for folder in file.parents if not os.path.lexists(folder)]
    try:
        was_left = os.path.lexists(file)
        while True:
            with suppress(_NotYet), uninterrupted():
                descriptor = _acquired(file, path, (TURN, OWNER) if is_brief else (OWNER,))
                break
            time.sleep(0.02)
        yield was_left and descriptor is not None
    finally:
        if os.getpid() == process:
            with uninterrupted():
                _release(file, descriptor, made)
                del _holders[key]


def _key(path: Path) -> tuple[int, Path]:
    return os.getpid(), Path(os.path.realpath(path))


def _in_use(path: Path) -> OutputError:
    return OutputError(f"{path} is being written by another run; wait for that to end, or choose another --out")


def _acquired(file: Path, path: Path, offsets: tuple[int, ...]) -> int | None:
    """Return the descriptor of the file with those bytes locked, or None if the file system cannot lock it."""
    has_folder = False
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        has_folder = True
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:
        if has_folder and not file.parent.exists():  # A run that has just ended removed the empty folder.
            raise _NotYet from None
        return None  # If the output cannot be written either, its writer says so.
    for offset in offsets:
        try:
            _lock(descriptor, offset)
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise (_NotYet if offset == TURN else _in_use(path)) from None
            with suppress(OSError):
                file.unlink()
            return None
    with suppress(FileNotFoundError):
        if os.path.samestat(os.fstat(descriptor), file.stat()):
            return descriptor
    os.close(descriptor)  # Its last holder removed it in the meantime.
    raise _NotYet


def _lock(descriptor: int, offset: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, offset, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, offset)


def _release(file: Path, descriptor: int | None, made: list[Path]) -> None:
    if descriptor is not None:
        if sys.platform == "win32":  # There an open file cannot be removed, so nobody's lock is removed either.
            os.close(descriptor)
        with suppress(OSError):
            file.unlink()
        if sys.platform != "win32":
            os.close(descriptor)
    for folder in made:
        with suppress(OSError):
            folder.rmdir()
