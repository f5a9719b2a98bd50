"""The `torchace` program: it chooses a command, reads its flags, and reports what goes wrong."""

import argparse
import ctypes
import io
import os
import platform
import sys
import warnings
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from torchace import __version__

from . import convert, evaluate, export, inspect, ipi, md, predict, select, spectra, train
from .command import Command
from .errors import print_traceback, report_of
from .flags import command_line_options
from .help import command_help, option_help
from .spelling import is_spelling_of, option_named, with_flags

COMMANDS = {
    module.COMMAND.name: module.COMMAND
    for module in (train, evaluate, predict, export, convert, inspect, md, spectra, ipi, select)
}

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A mistake of the user's is reported in one line.

    Args:
        argv: The words after `torchace`. By default they are those of this process.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    count = next((index + 1 for index, word in enumerate(words) if not word.startswith("-")), len(words))
    command = _chosen_command(words[:count])
    is_debugging = any(is_spelling_of("--debug", word) for word in _before_separator(words))

    def show_warning(message: object, *_: object) -> None:
        print(with_flags(f"torchace: warning: {message}", command.options), file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            _carry_out(command, words[count:])
    except (ValueError, OSError, MemoryError) as error:
        if is_debugging:
            print_traceback(error)
        print(with_flags(report_of(error), command.options), file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        if is_debugging:
            print_traceback(interrupt)
        print("torchace: interrupted", file=sys.stderr)
        return 130
    return 0


def _chosen_command(words: Sequence[str]) -> Command:
    """Read the words up to the command's name. The program's own help and version end the process here."""
    parser = argparse.ArgumentParser(prog="torchace", description="Atomic cluster expansions of energies and tensors.")
    parser.add_argument("--version", action="version", version=f"torchace {__version__}")
    parser.add_argument("--debug", action="store_true", help="print the traceback of an error")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparsers.add_parser(name, help=command.summary).set_defaults(command=command)
    return parser.parse_args(words).command


def _carry_out(command: Command, words: Sequence[str]) -> None:
    """Print the help that the words ask for, or else run the command."""
    for word in _before_separator(words):
        if word == "-h" or is_spelling_of("--help", word):
            print(command_help(command))
            return
        if (flag := word.partition("=")[0]).startswith("--") and flag.endswith(".help"):
            print(option_help(option_named(command.options, flag.removeprefix("--").removesuffix(".help"))[0]))
            return
    positional, options = command_line_options(command, words)
    command.run(options, *command.bound(positional))


def _before_separator(words: Sequence[str]) -> list[str]:
    """Return the words that may be flags. Those after a bare `--` are arguments, whatever they look like."""
    return list(takewhile(lambda word: word != "--", words))


def run() -> None:
    """Start the process. Unlike a library, it may tune its own runtime before torch is imported."""
    for stream in (sys.stdout, sys.stderr):  # For the help, and whatever else is not written by a `Console`.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The thread pools of torch and of LAPACK take turns. Left to spin while idle, each would hold up the other.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    # Huge pages make the first touch of a large tensor four times cheaper.
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if platform.libc_ver()[0] == "glibc":  # Keep freed memory: getting it back from the system costs a fifth of a fit.
        for option, size in ((M_TRIM_THRESHOLD, 2**28), (M_MMAP_THRESHOLD, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)
    sys.exit(main())
