"""Walk-forward scoring of count forecasts, beside baselines.

It drives the real processor through a whole input, so what it scores is what `run` would have
written. It fits through `fit`, and draws nothing: `report` does that.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.backtest._backtest import backtest
    from streamhawkes.backtest._baselines import BASELINES, MOVING_AVERAGE
    from streamhawkes.backtest._result import BacktestResult
    from streamhawkes.backtest._scores import LEVELS, Estimate, HorizonScores, Score, Trace

__all__ = ["BacktestResult", "Estimate", "HorizonScores", "Score", "backtest"]

offer_lazily(__name__)
