import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def unavailable(reason):
    """Skip a test for want of data or of another code, except in CI, which has both."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of benchmark data and other people's files, which is not part of the project."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        unavailable("needs ../shared, which holds the benchmark data")
    return folder


@pytest.fixture(scope="session")
def example():
    return ROOT / "examples" / "formaldehyde"
