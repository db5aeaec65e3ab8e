"""Walk-forward scoring of count forecasts beside baselines, and of incidents.

It drives the real processor through a whole input, so what it scores is what `run` would have
written. It fits through `fit`, and draws nothing: `report` does that.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.backtest._alarms import Activity, Alarms, Incident
    from streamhawkes.backtest._backtest import backtest
    from streamhawkes.backtest._baselines import BASELINES, MOVING_AVERAGE
    from streamhawkes.backtest._planting import Planted
    from streamhawkes.backtest._result import BacktestResult
    from streamhawkes.backtest._scores import Estimate, HorizonScores, Score, Trace
    from streamhawkes.backtest._verdict import Verdict
    from streamhawkes.backtest._words import Wording, span_in_words

__all__ = [
    "Alarms",
    "BacktestResult",
    "Estimate",
    "HorizonScores",
    "Incident",
    "Planted",
    "Score",
    "Verdict",
    "backtest",
]

offer_lazily(__name__)
