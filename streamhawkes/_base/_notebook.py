"""What a notebook shows: models and results as tables and plots, and the progress of long work."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from streamhawkes._base._errors import printable

_QUIET_SECONDS, _UPDATE_SECONDS = 2.0, 0.5


class Shown:
    """Gives a model or a result its HTML form and its plots.

    Both are the work of `report`, which stands above all that it shows. So it is named here and
    loaded at the call, as a plotting backend is, and nothing else may reach upwards like this.
    """

    __slots__ = ()

    def plot(self) -> Any:
        """Draw its main plots in a new pyplot figure, and return the array of their Axes."""
        return import_module("streamhawkes.report").overview(self)

    def _repr_html_(self) -> str:
        return str(import_module("streamhawkes.report").card(self))


@contextmanager
def shown_progress(
    task: str, progress: Callable[[str], None] | None
) -> Iterator[Callable[[str], None]]:
    """The user's callback; or else one that shows a line in a notebook, while the task is slow."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if progress is not None or not hasattr(shell, "kernel"):
        yield progress or (lambda _: None)
        return
    line = _Line(task)
    try:
        yield line.tell
    finally:
        line.clear()


class _Line:
    """A thread keeps its clock going, since one step of a fit may be long."""

    def __init__(self, task: str) -> None:
        self._task = self._status = task
        self._began, self._ended = time.monotonic(), threading.Event()
        self._handle: Any = None
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def tell(self, status: str) -> None:
        self._status = f"{self._task}: {printable(status)}"

    def clear(self) -> None:
        self._ended.set()
        self._thread.join()
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)

    def _follow(self) -> None:
        while not self._ended.wait(_UPDATE_SECONDS if self._handle else _QUIET_SECONDS):
            text = {"text/plain": f"{self._status} ({time.monotonic() - self._began:.0f} s)"}
            if self._handle is None:
                display = import_module("IPython.display").display
                self._handle = display(text, raw=True, display_id=True)
            else:
                self._handle.update(text, raw=True)
