"""The likelihood-ratio test of renewal against Poisson immigration."""

from dataclasses import dataclass, replace

from streamhawkes._base import InputError
from streamhawkes.fit._run import run
from streamhawkes.fit.inference import FitResult
from streamhawkes.model import Renewal


@dataclass(frozen=True, kw_only=True, eq=False)
class RatioTest:
    """A likelihood-ratio test. A small p-value speaks against Poisson immigration.

    Attributes:
        statistic: twice the gain in log-likelihood.
        p_value: from the chi-squared law with one degree of freedom.
        poisson: the fit with Poisson immigration and the same kind of kernel.
    """

    statistic: float
    p_value: float
    poisson: FitResult


def likelihood_ratio_test(result: FitResult) -> RatioTest:
    """Test a Weibull or gamma renewal fit against a shape of 1, which is Poisson immigration."""
    from scipy.special import chdtrc

    if not isinstance(result, FitResult):
        raise InputError(f"the test takes the result of a fit, not a {type(result).__name__}")
    own, request = result.model.immigration, result.request
    nested = isinstance(own, Renewal) and own.law != "lognormal"
    if not nested or request.fixed.keys() & {"shape", "scale"}:
        raise InputError(
            "the test needs a Weibull or gamma renewal fit with a free shape and scale, of which "
            "Poisson immigration is a special case; compare other fits by their AIC"
        )
    options = {name: value for name, value in request.options.items() if name != "law"}
    poisson = run(replace(request, family="hawkes", options=options, initial=None, quiet=True))
    statistic = max(2 * (result.log_likelihood - poisson.log_likelihood), 0.0)
    return RatioTest(statistic=statistic, p_value=float(chdtrc(1, statistic)), poisson=poisson)
