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
    status = _Status(task)
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if progress is not None or not hasattr(shell, "kernel"):
        yield progress or status
        return
    ended = threading.Event()
    # A thread keeps the line's clock going, since one step of a fit may be long.
    (thread := threading.Thread(target=_show, args=(status, ended), daemon=True)).start()
    try:
        yield status
    finally:
        ended.set()
        thread.join()


class _Status:
    """A callback that keeps the last words. A fit's result holds it, so it can be pickled."""

    def __init__(self, task: str) -> None:
        self._task = self.words = task

    def __call__(self, words: str) -> None:
        self.words = f"{self._task}: {printable(words)}"


def _show(status: _Status, ended: threading.Event) -> None:
    began, line = time.monotonic(), None
    while not ended.wait(_UPDATE_SECONDS if line else _QUIET_SECONDS):
        text = {"text/plain": f"{status.words} ({time.monotonic() - began:.0f} s)"}
        if line is None:
            line = import_module("IPython.display").display(text, raw=True, display_id=True)
        else:
            line.update(text, raw=True)
    if line is not None:
        line.update({"text/plain": ""}, raw=True)
