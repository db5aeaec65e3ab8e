"""Poisson immigration, with events of one type."""

from streamhawkes.fit.hawkes._fit import fit_family
