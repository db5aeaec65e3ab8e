"""Models as data: frozen parameters and their file. No algorithm lives here."""

from streamhawkes.model._base import NotNegative, Parameters
from streamhawkes.model._families import family_of
from streamhawkes.model._immigration import SHAPE_LIMITS, Poisson, Renewal, ShotNoise
from streamhawkes.model._impact import Impact, MarkDraws
from streamhawkes.model._kernels import (
    Approximation,
    Critical,
    ExpSum,
    Histogram,
    Kernel,
    Omori,
    Spline,
    basis_of,
)
from streamhawkes.model._model import Model, describe, exponentials, load, require_model
from streamhawkes.model._predictor import LinearPredictor, SignedExpSum, Tabulated, interpolate
from streamhawkes.model._rates import (
    PeriodicRate,
    PiecewiseRate,
    Rate,
    SmoothRate,
    mean_of,
    steps_of,
)
from streamhawkes.model._typed import MultiExpSum, MultiPoisson

__all__ = [
    "Approximation",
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
]
