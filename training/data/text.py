"""Text as people's programs and editors write it."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from ase.io.formats import open_with_compression

_FORTRAN_EXPONENT = re.compile(
    r"""(?<![^\s="',\[])([-+]?(?:\d+\.\d*|\.\d+|\d+(?=[dD][-+])))[dD](?=[-+]?\d+(?![^\s"',\]]))"""
)


def clean_lines(path: Path) -> Iterator[str]:
    """Of a file that may be compressed, in UTF-8 or UTF-16, with any line ends and with exponents like 1.0D-3."""
    with open_with_compression(str(path), "rb") as raw:
        start = raw.read(4)
        raw.seek(0)
        encoding = "utf-8-sig"
        if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            encoding = "utf-32" if start == codecs.BOM_UTF32_LE else "utf-16"
        elif 0 in start[:2]:
            encoding = "utf-16-le" if start[0] else "utf-16-be"
        # A byte of another code page can only be in a comment, or else it spoils a number and is reported there.
        for line in io.TextIOWrapper(raw, encoding, errors="replace"):
            line = line if line.isascii() else line.replace("\ufeff", "").replace("\u00a0", " ").replace("\u2212", "-")
            yield _FORTRAN_EXPONENT.sub(r"\1e", line) if "d" in line or "D" in line else line


def blocks(lines: Iterator[str], begin: str, end: str) -> Iterator[list[str]]:
    """The lines from each `begin` to its `end`."""
    block: list[str] = []
    for line in lines:
        if not (words := line.split()) or (not block and words[0].startswith("#")):
            continue
        if (words[0] == begin) == bool(block):
            raise ValueError(f"it has no '{end}'" if block else f"expected '{begin}', but found {line.strip()[:40]!r}")
        block.append(line)
        if words[0] == end:
            yield block
            block = []
    if block:
        raise ValueError(f"the file ends before its '{end}'")
