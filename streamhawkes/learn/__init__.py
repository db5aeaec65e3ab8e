"""Learning on a stream: online EM, and refits on a sliding window.

It stands on the filters and the fits, and sees neither files nor keys.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.learn._corrected import CorrectedLearner
    from streamhawkes.learn._learner import (
        NO_MODEL_YET,
        Learner,
        Refresh,
        arrivals_of,
        decode,
        encode,
    )
    from streamhawkes.learn._settings import OnlineLearning, WindowLearning
    from streamhawkes.learn.online import OnlineEM

__all__ = ["OnlineEM", "OnlineLearning", "WindowLearning"]

offer_lazily(__name__)
