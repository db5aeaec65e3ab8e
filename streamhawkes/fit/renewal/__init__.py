"""Renewal immigration, and its test against Poisson immigration."""

from streamhawkes.fit.renewal._fit import (
    RenewalPart,
    candidates,
    fit_family,
    keywords_like,
    renewal_at_rate,
)
from streamhawkes.fit.renewal._ratio_test import RatioTest, likelihood_ratio_test
