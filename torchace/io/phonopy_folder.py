"""Writing the files of a phonopy folder through the guard.

`BORN` and `FORCE_CONSTANTS` have no room for a seal, so the first line of `phonopy.yaml` lists their digests.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

from .file_kinds import FileKind, digest_of, head, is_sealed, sealed
from .interrupts import uninterrupted
from .safe_write import remove_own, replacing

INDEX = "phonopy.yaml"


def _is_phonopy_file(path: Path) -> bool:
    if path.name == INDEX:
        with path.open("rb") as file:
            return is_sealed(file, "phonopy")
    return _entry(path.name, path).encode() in head(path.with_name(INDEX)).partition(b"\n")[0]


def _entry(name: str, path: Path) -> str:
    return f" {name}={digest_of(path.read_bytes())}"


PHONOPY_FILE = FileKind("a file that torchace wrote for phonopy", _is_phonopy_file)


def phonopy_outputs(folder: str | os.PathLike[str], with_born: bool) -> dict[Path, FileKind]:
    """Return the files that `write_phonopy_files` will write, for `claimed`."""
    names = [INDEX, "FORCE_CONSTANTS", *(["BORN"] if with_born else [])]
    return {Path(folder, name): PHONOPY_FILE for name in names}


def write_phonopy_files(folder: str | os.PathLike[str], writers: Mapping[str, Callable[[str], object]]) -> None:
    """Write all files or none. `writers` has a function of a file's path for each name, `phonopy.yaml` among them.

    An earlier `BORN` of ours is removed if there is no new one, since phonopy would take it for this crystal's.
    """
    with uninterrupted(), ExitStack() as stack:
        files = {name: stack.enter_context(replacing(Path(folder, name), PHONOPY_FILE)) for name in writers}
        for name, write in writers.items():
            write(str(files[name]))
        entries = "".join(_entry(name, path) for name, path in files.items() if name != INDEX)
        files[INDEX].write_bytes(sealed(f"#{entries}\n".encode() + files[INDEX].read_bytes(), "phonopy"))
        if "BORN" not in writers:
            remove_own(Path(folder, "BORN"), PHONOPY_FILE)
