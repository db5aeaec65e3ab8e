"""Learning on a stream: online EM, and refits on a sliding window."""

from typing import TYPE_CHECKING

from streamhawkes._lazy import export_lazily

if TYPE_CHECKING:
    from streamhawkes.learn._online import OnlineEM
    from streamhawkes.learn._settings import OnlineLearning, WindowLearning

__all__ = ["OnlineEM", "OnlineLearning", "WindowLearning"]

export_lazily(
    __name__,
    {"OnlineEM": "._online", "OnlineLearning": "._settings", "WindowLearning": "._settings"},
)
