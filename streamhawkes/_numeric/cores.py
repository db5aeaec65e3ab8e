"""A long compiled call as two halves, on two cores.

Callers split by the size of the work alone, so a result does not depend on the machine's cores.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import BLOCK, add_up, decay, dot

_Result = TypeVar("_Result")

LONG = 1 << 18
"""From so many events on, a pass takes several times as long as starting a thread."""
_FORGOTTEN = 345.0
"""Where `decay` gives 0."""


def both(first: Callable[[], _Result], second: Callable[[], _Result]) -> tuple[_Result, _Result]:
    """Make two calls at the same time. No thread outlives them, so a process may fork later."""
    with ThreadPoolExecutor(1) as pool:
        try:
            later = pool.submit(second)
        except RuntimeError:
            # The process is ending, or may start no more threads.
            return first(), second()
        return first(), later.result()


_blas = cache(ThreadpoolController)
_blas_lock, _blas_limit, _blas_users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work on small matrices. The setting is the process's, so the last to leave restores it.

    BLAS shares even a 26 by 26 matrix among threads, which spin as they wait for each other. That
    gains nothing on an idle machine, and takes several times as long once another core is busy.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


def inherited(times: Floats, b: Floats) -> Floats:
    """What a pass that begins at the last of the times needs of the earlier ones.

    With x = b u for the lag u of each, a row has the sums of exp(-x), x exp(-x) and x^2 exp(-x).
    """
    firsts = np.searchsorted(times[:-1], times[-1] - _FORGOTTEN / b)
    rows = [
        _moments(times[first:-1], times[-1], rate) for first, rate in zip(firsts, b, strict=True)
    ]
    return np.reshape(rows, (len(b), 3))


@jit
def _moments(times: Floats, now: float, b: float) -> tuple[float, float, float]:
    x, kept, plain, once, twice = np.empty(BLOCK), np.empty(BLOCK), 0.0, 0.0, 0.0
    for first in range(0, len(times), BLOCK):
        block = times[first : first + BLOCK]
        for i in range(len(block)):
            x[i] = b * (now - block[i])
            kept[i] = decay(x[i])
        plain += add_up(kept[: len(block)])
        for i in range(len(block)):
            kept[i] *= x[i]
        once += add_up(kept[: len(block)])
        twice += dot(kept[: len(block)], x)
    return plain, once, twice
