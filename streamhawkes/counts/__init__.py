"""Count series: the INARMA process with Poisson thinning, the ARMA point process in bins.

It has its own likelihood and fit, and touches the point processes only as models.
"""

from streamhawkes.counts._fit import CountFit, fit
from streamhawkes.counts._forecast import Forecast, forecast, simulate
from streamhawkes.counts._inarma import INARMA, acf, bin_events, from_model, pacf, to_model
from streamhawkes.counts._likelihood import log_likelihood

__all__ = [
    "INARMA",
    "CountFit",
    "Forecast",
    "acf",
    "bin_events",
    "fit",
    "forecast",
    "from_model",
    "log_likelihood",
    "pacf",
    "simulate",
    "to_model",
]
