"""Fitting renewal immigration, and its likelihood-ratio test against Poisson immigration."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamhawkes._base import Floats, InputError, require_choice
from streamhawkes._numeric import laws
from streamhawkes._numeric.laws import Law, LogGrid
from streamhawkes.filters.renewal import NEGLIGIBLE, smooth
from streamhawkes.fit._optimise import LogScale, maximise, near
from streamhawkes.fit._request import EM_METHODS, Candidate, Fixed, Request
from streamhawkes.fit._run import run
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general import Expectation, kernel_starts, solve
from streamhawkes.fit.inference import FitResult
from streamhawkes.fit.renewal._gaps import Gaps, climb, derivatives
from streamhawkes.model import SHAPE_LIMITS, Model, Renewal


def fit_family(request: Request) -> FitResult:
    request.allow(["mle", *EM_METHODS], ["law"])
    initial = request.initial and request.initial.immigration
    law = request.options.get("law", initial.law if isinstance(initial, Renewal) else "weibull")
    require_choice("law", law, laws.NAMES)

    def starts(sample: Sample) -> Iterator[Model]:
        pure = RenewalPart(law, sample, {}).without_kernel()
        for number, kernel in enumerate(kernel_starts(request, sample)):
            rate = sample.rate * (1 - (kernel.branching_ratio if kernel else 0))
            scale = pure.scale * sample.rate / rate
            yield Model(immigration=pure.model_copy(update={"scale": scale}), kernel=kernel)
            # Offspring make even regular immigrants look bursty, so other shapes need their turn.
            for spread in (1.0, 0.3) if number <= 2 else (1.0,):
                yield Model(immigration=renewal_at_rate(law, spread, rate), kernel=kernel)

    def part(sample: Sample, _: object) -> RenewalPart:
        rough = request.rough or sample is not request.sample
        return RenewalPart(law, sample, request.fixed, rough)

    return solve(request, part, starts)


def keywords_like(model: Model) -> dict[str, Any]:
    """The keywords of `fit` that keep a model's law."""
    assert isinstance(model.immigration, Renewal)
    return {"law": model.immigration.law}


def candidates(
    request: Request, orders: list[int], best: Callable[[], Candidate]
) -> Iterator[Candidate]:
    """The Weibull law at each order, then the other laws at the best of those."""
    if request.rate == "constant":
        yield from (Candidate("renewal", order, "weibull") for order in orders)
        yield from [best()._replace(law=law) for law in ("gamma", "lognormal")]


class RenewalPart:
    """A law; a point holds the logs of its shape and its scale."""

    def __init__(self, law: str, sample: Sample, fixed: Fixed, rough: bool = False) -> None:
        self._law, self._sample = law, sample
        self._floor = math.log(1e-6) if rough else NEGLIGIBLE
        least, most = SHAPE_LIMITS[law]
        if not least <= fixed.get("shape", 1.0) <= most:
            raise InputError(f"a {law} shape must be {least:g} to {most:g}, not {fixed['shape']}")
        self._scale = LogScale(
            [fixed.get("shape"), fixed.get("scale")],
            [(least * 1.001, most / 1.001), (1e-9 * sample.shortest_gap, 1e9 * sample.duration)],
        )
        self.bounds = self._scale.bounds

    def expect(self, point: Floats, excitations: list[Floats]) -> Expectation:
        law, windows = self._law_at(point), self._sample.windows
        longest = max(window.duration for window in windows)
        grid = LogGrid(self._sample.shortest_gap, longest, 0.04 / law.sharpness)
        pairs, found = np.zeros(len(grid.nodes)), []
        for window, excitation in zip(windows, excitations, strict=True):
            found.append(smooth(law, window, excitation, grid, pairs, self._floor))
        ages, chances = (np.concatenate([part.censored[k] for part in found]) for k in (0, 1))
        used, cut_off = np.flatnonzero(pairs), np.flatnonzero(ages)
        gaps = (
            np.concatenate([grid.nodes[used], ages[cut_off]]),
            np.concatenate([pairs[used], np.zeros(len(cut_off))]),
            np.concatenate([np.zeros(len(used)), chances[cut_off]]),
        )
        shares = np.concatenate([part.p_offspring for part in found])
        return Expectation(math.fsum(part.value for part in found), shares, gaps)

    def gradient(self, point: Floats, statistics: Any) -> Floats:
        return self._derivatives(point, statistics)[1]

    def improve(self, point: Floats, statistics: Any) -> Floats:
        # The grid that holds the gaps is only fine enough for a law that is about as sharp.
        law, free = self._law_at(point, tabulated=False), self._scale.free
        box = np.array([[math.log(law.shape), math.log(law.scale)]] * 2)
        box[:, free] = near(point, self.bounds, 1)
        return np.asarray(np.array(climb(law, statistics, box[0], box[1]))[free])

    def without_kernel(self) -> Renewal:
        """The fit if every event is an immigrant."""
        gaps = self._sample.gaps
        statistics = gaps, np.ones(len(gaps)), np.zeros(len(gaps))
        start = renewal_at_rate(self._law, 1.0, self._sample.rate)
        point = self._scale.point([start.shape, start.scale])
        found = maximise(lambda at: self._derivatives(at, statistics), point, self.bounds, 40, 1e-2)
        return self.immigration(found.point)

    def immigration(self, point: Floats) -> Renewal:
        return Renewal.model_validate({"law": self._law, **self.parameters(point)})

    def parameters(self, point: Floats) -> dict[str, float]:
        return dict(zip(("shape", "scale"), self._scale.values(point).tolist(), strict=True))

    def point_of(self, model: Model) -> Floats:
        renewal = model.immigration
        if not (isinstance(renewal, Renewal) and renewal.law == self._law):
            renewal = renewal_at_rate(self._law, 1.0, renewal.mean_rate or self._sample.rate)
        return self._scale.point([renewal.shape, renewal.scale])

    def _law_at(self, point: Floats, tabulated: bool = True) -> Law:
        return Law.named(self._law, *self._scale.values(point), tabulated=tabulated)

    def _derivatives(self, point: Floats, gaps: Gaps) -> tuple[float, Floats, Floats]:
        value, *slopes, xx, xy, yy = derivatives(self._law_at(point, tabulated=False), gaps)
        free, hessian = self._scale.free, np.array([[xx, xy], [xy, yy]])
        return value, np.array(slopes)[free], hessian[free][:, free]


def renewal_at_rate(law: str, spread: float, rate: float) -> Renewal:
    """The law with this mean rate whose gaps have about this coefficient of variation."""
    shape = {"weibull": 1 / spread, "gamma": spread**-2, "lognormal": spread}[law]
    unit = Renewal.model_validate({"law": law, "shape": shape, "scale": 1.0})
    return unit.model_copy(update={"scale": unit.mean_rate / rate})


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
    """Test a Weibull or gamma renewal fit against a shape of 1, which is Poisson immigration.

    Args:
        result: a renewal fit whose shape and scale were free.

    >>> import streamhawkes as sh
    >>> times = sh.simulate(sh.Model(immigration=sh.Renewal(shape=3, scale=1)), 100, seed=1)
    >>> likelihood_ratio_test(sh.fit(times, "renewal", order=0)).p_value < 0.01
    True
    """
    from scipy.special import chdtrc

    if not isinstance(result, FitResult):
        raise InputError(f"the test takes the result of a fit, not a {type(result).__name__}")
    renewal, request = result.model.immigration, result.request
    nested = isinstance(renewal, Renewal) and renewal.law != "lognormal"
    if not nested or request.fixed.keys() & {"shape", "scale"}:
        raise InputError(
            "the test needs a Weibull or gamma renewal fit with a free shape and scale, of which "
            "Poisson immigration is a special case; compare other fits by their AIC"
        )
    if result.method == "rounded":
        raise InputError("a fit to rounded times has no likelihood to test; see its shape's error")
    options = {name: value for name, value in request.options.items() if name != "law"}
    poisson = run(replace(request, family="hawkes", options=options, initial=None, quiet=True))
    statistic = max(2 * (result.log_likelihood - poisson.log_likelihood), 0.0)
    return RatioTest(statistic=statistic, p_value=float(chdtrc(1, statistic)), poisson=poisson)
