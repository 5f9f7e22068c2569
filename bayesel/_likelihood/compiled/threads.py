"""Share kernel work among the cores. The kernels release the GIL."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from bayesel._math.jit import thread_count


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="bayesel")


def in_parallel[T, R](function: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """The results in the order of the pieces, so that the number of cores never changes a sum."""
    if len(pieces) == 1 or thread_count() == 1:
        return [function(piece) for piece in pieces]
    return list(_pool(os.getpid()).map(function, pieces))
