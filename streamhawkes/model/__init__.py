"""Models as data: frozen parameters and their file. No algorithm lives here."""

from streamhawkes.model._immigration import Poisson, Renewal, ShotNoise
from streamhawkes.model._impact import Impact
from streamhawkes.model._kernels import Approximation, Critical, ExpSum, Histogram, Omori, Spline
from streamhawkes.model._model import Model, load
from streamhawkes.model._multi import MultiExpSum, MultiPoisson
from streamhawkes.model._predictor import LinearPredictor
from streamhawkes.model._rates import PeriodicRate, PiecewiseRate, SmoothRate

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
