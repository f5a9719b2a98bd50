"""The cache of compiled kernels."""

import logging
import os
import subprocess
import sys

import pytest

from torchace.kernels import backend


@pytest.mark.slow
def test_a_damaged_kernel_cache_mends_itself(tmp_path):
    (tmp_path / "program.py").write_text(
        "from torchace.kernels.backend import kernel\n"
        "@kernel\ndef twice(x): return 2 * x\n"
        "assert twice(2) == 4\nprint(len(twice.stats.cache_hits))"
    )
    command = {"args": [sys.executable, "program.py"], "cwd": tmp_path, "text": True}
    command["env"] = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.check_output(**command)
    (index,) = (tmp_path / "cache").rglob("*.nbi")
    index.write_bytes(b"")
    assert [subprocess.check_output(**command).strip() for _ in range(2)] == ["0", "1"]


def add_one(x):
    return x + 1


def test_compiling_is_announced_once_and_only_with_a_cold_cache(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    counts = []
    for _ in ("cold", "warm"):
        backend._announce_compiling.cache_clear()
        caplog.clear()
        monkeypatch.setattr(add_one, "__qualname__", "add_one")
        with caplog.at_level(logging.WARNING, "torchace"):
            compiled = backend.kernel(add_one)
            assert (compiled(1), compiled(1.5)) == (2, 2.5)
        counts.append(sum("compiling its kernels" in message for message in caplog.messages))
    assert counts == [1, 0]
