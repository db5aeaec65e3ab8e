"""Making an estimated covariance positive definite."""

from dataclasses import replace

from streamhawkes.linear.covariance import Covariance
from streamhawkes.linear.solvers._whittle import Autoregression, bin_covariances, whittle

_MARGIN = 0.95


def positive_definite(covariance: Covariance) -> tuple[Covariance, Autoregression, float]:
    """The covariance, its autoregression, and the share of it that had to be given up.

    One that is not positive definite is shrunk towards that of a Poisson process, until the least
    eigenvalue is 5% of the atom's.
    """
    standard = covariance.standard
    kept, found = 1.0, whittle(bin_covariances(standard))
    if found is None:
        low, high = 0.0, 1.0
        while high - low > 1e-3 * high:
            middle = (low + high) / 2
            works = whittle(bin_covariances(middle * standard)) is not None
            low, high = (middle, high) if works else (low, middle)
        kept = _MARGIN * low
        found = whittle(bin_covariances(kept * standard))
    assert found is not None
    return replace(covariance, values=kept * covariance.values), found, 1 - kept
