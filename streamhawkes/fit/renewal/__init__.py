"""Renewal immigration, and its test against Poisson immigration."""

from streamhawkes.fit.renewal._fit import (
    RatioTest,
    RenewalPart,
    candidates,
    fit_family,
    keywords_like,
    likelihood_ratio_test,
    renewal_at_rate,
)
