"""Poisson immigration with several types of event, which has a solver of its own."""

from streamhawkes.fit.typed._estimates import Names
from streamhawkes.fit.typed._fit import fit_family, keywords_like
