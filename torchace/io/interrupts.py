"""Ctrl-C and SIGTERM while files are being written."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Terminated(KeyboardInterrupt):
    """SIGTERM has arrived, and the process ends as soon as it has tidied its files."""


def _receives_signals() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block has ended, so that it is done whole. It should be short."""
    arrived: list[int] = []
    handlers: dict[int, Any] = {}
    try:
        for number in (signal.SIGTERM, signal.SIGINT) if _receives_signals() else ():
            if (handler := signal.getsignal(number)) is not None:  # One from outside Python could not be put back.
                handlers[number] = handler
                signal.signal(number, lambda received, _: arrived.append(received))
        yield
    finally:
        for own, handler in handlers.items():
            signal.signal(own, handler)
        for received in dict.fromkeys(arrived):
            signal.raise_signal(received)


@contextmanager
def tidy_termination() -> Iterator[None]:
    """Let SIGTERM unwind the block, as Ctrl-C does, before it ends the process.

    A program that handles SIGTERM itself is left to do so.
    """
    if not _receives_signals() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    process = os.getpid()

    def unwind(*_: Any) -> None:
        if signal.getsignal(signal.SIGTERM) is not unwind:  # Lightning calls earlier handlers after its own.
            return
        if os.getpid() != process:  # A forked child owns none of the files.
            _terminate()
        raise Terminated

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    except Terminated:
        _terminate()
        raise
    finally:
        if signal.getsignal(signal.SIGTERM) is unwind:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _terminate() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)
