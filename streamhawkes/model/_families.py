"""The name under which each layer keeps its code for a law of immigration."""

from streamhawkes.model._immigration import Poisson, Renewal, ShotNoise
from streamhawkes.model._typed import MultiPoisson

_FAMILIES = {"poisson": "hawkes", "multi-poisson": "typed", "shot-noise": "arma"}


def family_of(immigration: Poisson | Renewal | ShotNoise | MultiPoisson) -> str:
    """The family of a law: hawkes, typed, arma, or else the law's own kind."""
    return _FAMILIES.get(immigration.kind, immigration.kind)
