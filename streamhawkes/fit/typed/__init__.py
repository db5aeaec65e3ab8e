"""Poisson immigration with several types of event, which has a solver of its own."""

from streamhawkes.fit.typed._fit import Names, TypedSpace, fit_family, keywords_like
