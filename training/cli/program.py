"""The `torchace` command.

Each subcommand is a module with a `SUMMARY`, `add_arguments(parser)` and `run(arguments)`. It imports torch only within
`run`, so that help and usage errors come at once. If it takes options of a config, it sets the default `config_flags`
to what their flags start with, and finds those words in `arguments.rest`.
"""

import argparse
import ctypes
import io
import os
import platform
import re
import sys
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from torchace import __version__

from . import convert, evaluate, export, inspect, ipi, md, predict, select, spectra, train
from .errors import print_traceback, report_of

COMMANDS = {
    "train": train,
    "evaluate": evaluate,
    "predict": predict,
    "export": export,
    "convert": convert,
    "inspect": inspect,
    "md": md,
    "spectra": spectra,
    "ipi": ipi,
    "select": select,
}

DEBUG_HELP = "print the traceback of an error"

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="torchace", description="Atomic cluster expansions of energies and tensors.")
    parser.add_argument("--version", action="version", version=f"torchace {__version__}")
    parser.add_argument("--debug", action="store_true", help=DEBUG_HELP)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=command.SUMMARY, add_help=command is not train)
        subparser.set_defaults(run=command.run, usage=subparser.format_usage, config_flags=None)
        command.add_arguments(subparser)
        subparser.add_argument("--debug", action="store_true", default=argparse.SUPPRESS, help=DEBUG_HELP)

    arguments, rest = parser.parse_known_args(argv)
    if rest and (arguments.config_flags is None or not rest[0].startswith(arguments.config_flags)):
        message = f"unrecognized arguments: {' '.join(rest)}"
        flags = re.findall(r"--[\w-]+", arguments.usage())
        if close := get_close_matches(rest[0].partition("=")[0], flags, n=1):
            message += f"; did you mean {close[0]}?"
        parser.error(message)
    arguments.rest = rest
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A mistake of the user's is reported in one line."""
    arguments = _parse(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"torchace: warning: {message}", file=sys.stderr)
            arguments.run(arguments)
    except (ValueError, OSError, MemoryError) as error:
        if arguments.debug:
            print_traceback(error)
        print(report_of(error), file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        if arguments.debug:
            print_traceback(interrupt)
        print("torchace: interrupted", file=sys.stderr)
        return 130
    return 0


def run() -> None:
    """The entry point of the process, which unlike a library may tune its own runtime before torch is imported."""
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
