"""The best plain Hawkes process, found with no starting values. Every family starts from it."""

from streamhawkes.fit.search._climb import HawkesSpace
from streamhawkes.fit.search._search import best_exp_sum, best_omori, drift_handicap, time_scales
