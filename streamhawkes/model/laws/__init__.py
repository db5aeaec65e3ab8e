"""The laws of immigration, by which events arrive from outside: one file for each family.

A law has a `kind` and a `mean_rate`, and is a member of `Immigration`. What else the other layers
may ask of it is in its `Traits`.
"""

from streamhawkes.model.laws._arma import ShotNoise
from streamhawkes.model.laws._hawkes import Poisson
from streamhawkes.model.laws._renewal import SHAPE_LIMITS, Renewal
from streamhawkes.model.laws._traits import Traits, family_of, traits_of
from streamhawkes.model.laws._typed import MultiPoisson, from_rate_table, rate_table

Immigration = Poisson | Renewal | ShotNoise | MultiPoisson
