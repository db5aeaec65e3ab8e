"""A streaming engine for self-exciting event streams.

Calibrate a point-process model with `fit`, then follow a feed with `track` or a `Pipeline`.
"""

import logging
from typing import TYPE_CHECKING

from streamhawkes._errors import EventLimitError, InputError, ModelError, StreamHawkesError
from streamhawkes._lazy import export_lazily

if TYPE_CHECKING:
    from streamhawkes.filters import State, log_likelihood, track
    from streamhawkes.fit import (
        FitResult,
        decluster,
        exponential_bursts,
        fit,
        goodness_of_fit,
        likelihood_ratio_test,
        particle_likelihood,
    )
    from streamhawkes.io import read_events
    from streamhawkes.io._sessions import split_events
    from streamhawkes.learn import OnlineEM, OnlineLearning, WindowLearning
    from streamhawkes.linear import fit_linear, moments
    from streamhawkes.model import (
        Critical,
        ExpSum,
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
        load,
    )
    from streamhawkes.simulate import simulate, simulate_labelled
    from streamhawkes.stream import Pipeline

__all__ = [
    "Critical",
    "EventLimitError",
    "ExpSum",
    "FitResult",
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
    "WindowLearning",
    "decluster",
    "exponential_bursts",
    "fit",
    "fit_linear",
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

_HOMES = {
    ".filters": ["State", "log_likelihood", "track"],
    ".fit": [
        "FitResult",
        "decluster",
        "exponential_bursts",
        "fit",
        "goodness_of_fit",
        "likelihood_ratio_test",
        "particle_likelihood",
    ],
    ".io": ["read_events"],
    ".io._sessions": ["split_events"],
    ".learn": ["OnlineEM", "OnlineLearning", "WindowLearning"],
    ".linear": ["fit_linear", "moments"],
    ".model": [
        "Critical",
        "ExpSum",
        "Histogram",
        "Impact",
        "LinearPredictor",
        "Model",
        "MultiExpSum",
        "MultiPoisson",
        "Omori",
        "PeriodicRate",
        "PiecewiseRate",
        "Poisson",
        "Renewal",
        "ShotNoise",
        "SmoothRate",
        "Spline",
        "load",
    ],
    ".simulate": ["simulate", "simulate_labelled"],
    ".stream": ["Pipeline"],
}
export_lazily(__name__, {name: home for home, names in _HOMES.items() for name in names})
logging.getLogger(__name__).addHandler(logging.NullHandler())
