"""Scratch memory is reused from call to call, but never shared."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import combinations

import numpy as np
import pytest

from torchace.kernels.duals import Dual
from torchace.kernels.workspace import Workspace

X = np.zeros(1)


@pytest.mark.parametrize("like", [X, Dual(X, X)], ids=["plain", "dual"])
def test_requests_that_are_open_together_share_no_memory(like):
    for _ in ("fresh", "reused"):
        with ExitStack() as stack:
            given = [
                x for rows in [(3,), (3,), (3, 3), (3, 3), (4,)] for x in stack.enter_context(Workspace(like, *rows))
            ]
            arrays = [part for x in given for part in (x if isinstance(x, Dual) else [x])]
            assert {x.shape for x in arrays} == {(3, 8), (4, 8)}
            assert not any(np.shares_memory(a, b) for a, b in combinations(arrays, 2))


def test_memory_is_reused_by_the_same_thread_alone():
    def request():
        with Workspace(X, 5) as (array,):
            return array

    with ThreadPoolExecutor(1) as other:
        assert request() is request() is not other.submit(request).result()
