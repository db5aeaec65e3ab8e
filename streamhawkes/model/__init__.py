"""Models as data: frozen parameters and their file. No algorithm lives here."""

from streamhawkes.model._immigration import Poisson
from streamhawkes.model._kernels import Approximation, Critical, ExpSum, Omori
from streamhawkes.model._model import Model, load

__all__ = ["Approximation", "Critical", "ExpSum", "Model", "Omori", "Poisson", "load"]
