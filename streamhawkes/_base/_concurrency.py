"""Refusing the uses of threads and of `fork` that would corrupt a state or hang."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamhawkes._base._errors import InputError

_threads_by_object: dict[int, int] = {}
_polars = {"running": False, "lost": False}


@contextmanager
def one_thread_at_a_time(state: object) -> Iterator[None]:
    """Refuse to change an object that another thread is changing. It is not to be nested."""
    thread = threading.get_ident()
    if _threads_by_object.setdefault(id(state), thread) != thread:
        raise InputError(
            f"another thread is giving events to this {type(state).__name__}; "
            "use it from one thread at a time, or give each thread its own"
        )
    try:
        yield
    finally:
        _threads_by_object.pop(id(state), None)


def refuse_if_forked() -> None:
    """A child of `fork` has polars' pool without its threads, and would wait for them for ever."""
    if _polars["lost"]:
        raise InputError(
            "this process was forked after its parent had read events, and would hang; start it "
            'with multiprocessing.get_context("spawn"), or read the events in the parent'
        )


def _note_threads() -> None:
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # The thread may have ended meanwhile.
            _polars["running"] |= name.read_bytes() == b"polars-0\n"


if sys.platform == "linux":
    os.register_at_fork(
        before=_note_threads, after_in_child=lambda: _polars.update(lost=_polars["running"])
    )
