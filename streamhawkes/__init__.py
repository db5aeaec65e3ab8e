"""A streaming engine for self-exciting event streams.

Calibrate a point-process model with `fit`, then follow a feed with `track` or a `Pipeline`,
or `forecast` at each row of a frame.
"""

import logging
from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily, open_old_pickles

if TYPE_CHECKING:
    from streamhawkes._base import EventLimitError, InputError, ModelError, StreamHawkesError
    from streamhawkes.backtest import backtest
    from streamhawkes.events import split_events
    from streamhawkes.filters import State, log_likelihood, track
    from streamhawkes.fit import (
        FitResult,
        branching_over_time,
        check_fleet,
        decluster,
        exponential_bursts,
        fit,
        goodness_of_fit,
        likelihood_ratio_test,
        particle_likelihood,
    )
    from streamhawkes.io import read_events
    from streamhawkes.learn import OnlineEM, OnlineLearning, WindowLearning
    from streamhawkes.linear import fit_linear, moments
    from streamhawkes.model import (
        Clock,
        Correction,
        Critical,
        DelayedExpSum,
        Effect,
        ExpSum,
        Fleet,
        Histogram,
        Impact,
        LinearPredictor,
        Model,
        MultiExpSum,
        MultiPoisson,
        Omori,
        PeriodicRate,
        PiecewiseRate,
        Poisson,
        Renewal,
        ShotNoise,
        SmoothRate,
        Spline,
        TaperedOmori,
        load,
    )
    from streamhawkes.simulate import simulate, simulate_labelled
    from streamhawkes.stream import Pipeline, forecast

__all__ = [
    "Clock",
    "Correction",
    "Critical",
    "DelayedExpSum",
    "Effect",
    "EventLimitError",
    "ExpSum",
    "FitResult",
    "Fleet",
    "Histogram",
    "Impact",
    "InputError",
    "LinearPredictor",
    "Model",
    "ModelError",
    "MultiExpSum",
    "MultiPoisson",
    "Omori",
    "OnlineEM",
    "OnlineLearning",
    "PeriodicRate",
    "PiecewiseRate",
    "Pipeline",
    "Poisson",
    "Renewal",
    "ShotNoise",
    "SmoothRate",
    "Spline",
    "State",
    "StreamHawkesError",
    "TaperedOmori",
    "WindowLearning",
    "backtest",
    "branching_over_time",
    "check_fleet",
    "decluster",
    "exponential_bursts",
    "fit",
    "fit_linear",
    "forecast",
    "goodness_of_fit",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "moments",
    "particle_likelihood",
    "read_events",
    "simulate",
    "simulate_labelled",
    "split_events",
    "track",
]

offer_lazily(__name__)
open_old_pickles()
logging.getLogger(__name__).addHandler(logging.NullHandler())
