"""The guard that every writer goes through: its locks, its interrupts, and how it tells whose a file is."""

import errno
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from torchace.io import locks
from torchace.io.file_kinds import FileKind, is_sealed, sealed
from torchace.io.interrupts import uninterrupted
from torchace.io.locks import OutputError
from torchace.io.safe_write import claimed, replacing, set_aside, vacant, write_whole

NOTE = FileKind("a note", lambda path: path.read_bytes().startswith(b"note"))
OUT = Path("out.txt")

forking = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names():
    return sorted(str(path) for path in Path().rglob("*"))


def forked(action):
    """Start a child, whose exit status is 0 if the action returns and 1 if the guard refuses it."""
    if not (pid := os.fork()):
        status = 2
        try:
            action()
            status = 0
        except OutputError:
            status = 1
        finally:
            os._exit(status)
    return pid


def status_of(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def claim():
    with claimed({OUT: NOTE}):
        pass


def test_only_nothing_an_empty_file_or_ones_own_is_replaced():
    for before in (None, b"", b"note 1"):
        if before is not None:
            OUT.write_bytes(before)
        write_whole(OUT, b"note 2", NOTE)
        assert OUT.read_bytes() == b"note 2"
    OUT.write_bytes(b"mine")
    with pytest.raises(OutputError, match="is not a note"):
        write_whole(OUT, b"note 3", NOTE)
    assert OUT.read_bytes() == b"mine" and names() == ["out.txt"]


def test_a_file_that_appears_during_the_run_is_kept():
    with claimed({OUT: NOTE}), pytest.raises(OutputError):
        OUT.write_bytes(b"mine")
        write_whole(OUT, b"note", NOTE)
    assert OUT.read_bytes() == b"mine"


@pytest.mark.parametrize("name", ["run", "run/../run/model.pt", "soft", "hard", "linked/model.pt", "linked"])
def test_an_input_is_known_under_any_name(name):
    write_whole(model := Path("run/model.pt"), b"note", NOTE)
    Path("soft").symlink_to(model)
    Path("hard").hardlink_to(model)
    Path("linked").symlink_to("run")
    inputs = {"the model": [None, name]}
    with pytest.raises(OutputError, match="would overwrite the model"), replacing(model, NOTE, inputs):
        pass
    with replacing("run/other.pt", NOTE, inputs) as temporary:
        temporary.write_bytes(b"note")


def test_a_failed_run_leaves_no_folder_and_no_file():
    with pytest.raises(ZeroDivisionError), replacing("a/b/c.txt", NOTE) as temporary:
        temporary.write_bytes(b"note")
        raise ZeroDivisionError
    assert not names()


def test_the_longest_name_can_be_written():
    write_whole("x" * 251 + ".txt", b"note", NOTE)
    assert len(names()) == 1


def test_nothing_is_lost_by_stepping_aside():
    for text in (b"first", b"second"):
        OUT.write_bytes(text)
        assert vacant(OUT, NOTE) == Path("out.2.txt")
        assert set_aside(OUT, NOTE).read_bytes() == text
    assert names() == ["out.original.2.txt", "out.original.txt"] and vacant(OUT, NOTE) == OUT


def test_a_seal_breaks_with_any_change():
    text = sealed(b"1\ncomment\nH 0 0 0\n", "select", line=1)
    for content, writer, expected in (
        (text, "select", True),
        (text, "predict", False),
        (text.replace(b"H 0", b"H 1"), "select", False),
        (text + text, "select", False),
    ):
        OUT.write_bytes(content)
        with OUT.open("rb") as file:
            assert is_sealed(file, writer) == expected


@forking
def test_a_claim_keeps_out_other_processes_threads_and_runs():
    Path("here").symlink_to(".")
    with claimed({OUT: NOTE}), ThreadPoolExecutor() as pool:
        for _ in range(2):  # A child that ends must not free its parent's lock.
            assert status_of(forked(lambda: write_whole("here/out.txt", b"note", NOTE))) == 1
        assert isinstance(pool.submit(write_whole, OUT, b"note", NOTE).exception(), OutputError)
        with pytest.raises(OutputError, match="another run"):
            claim()
        write_whole(OUT, b"note", NOTE)
        assert status_of(forked(claim)) == 1
    assert status_of(forked(claim)) == 0


@forking
def test_processes_that_save_the_same_file_take_turns():
    children = [forked(lambda: [write_whole("new/out.txt", b"note", NOTE) for _ in range(10)]) for _ in range(3)]
    assert [status_of(pid) for pid in children] == [0, 0, 0]
    assert names() == ["new", "new/out.txt"]


@forking
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_dead_run_frees_its_output(name):
    number = getattr(signal, name)

    def die():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        with replacing(OUT, NOTE) as temporary:
            temporary.write_bytes(b"no")
            signal.raise_signal(number)

    OUT.write_bytes(b"note")
    assert status_of(forked(die)) == -number
    assert OUT.read_bytes() == b"note" and len(names()) == (1 if name == "SIGTERM" else 3)
    claim()
    assert names() == ["out.txt"]


def test_a_file_system_without_locks_is_written_to(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locks, "_lock", unsupported)
    write_whole(OUT, b"note", NOTE)
    assert names() == ["out.txt"]


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_waits_for_the_end_of_a_block():
    done = []
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        done.append(True)
    assert done and signal.getsignal(signal.SIGINT) is signal.default_int_handler
