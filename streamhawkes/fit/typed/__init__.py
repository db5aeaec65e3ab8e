"""Poisson immigration with several types of event, which has a solver of its own."""

from streamhawkes.fit.typed._fit import fit_family, keywords_like
from streamhawkes.fit.typed._problem import Names, TypedSpace
