"""What goes with what: the one table from which combinations are refused, or warned of.

A feature is written as its keyword is: ``types``, or ``kernel="omori"``. A model has the features
of the fit that would give it. Whatever the table does not name goes together.
"""

import logging
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from streamhawkes._base import InputError, StreamHawkesError
from streamhawkes.model._model import Model
from streamhawkes.model.laws import traits_of

_log = logging.getLogger(__name__)


class Rule(NamedTuple):
    """A limit on the calls that have all the features in `when`. Spaces part the features.

    Attributes:
        never: features that cannot go with those. A bare keyword stands for all its values.
        only: the values that can go with those, for each keyword that it names.
        advice: why not, and what to do.
        refused: if false, the call goes on with a warning, and `advice` says what it does.
    """

    when: str
    advice: str
    never: str = ""
    only: str = ""
    refused: bool = True


_SPREAD = 'leave that out, or use `ties="spread"`'
_REFIT = 'refit it on a sliding window instead (`learn="window"`)'

RULES = (
    Rule(
        'family="auto"',
        never='ties="rounded" order fixed initial',
        only='kernel="exp-sum"',
        advice="auto chooses the kernel and its order on exact times; name a family",
    ),
    Rule(
        'family="renewal"',
        only='rate="constant"',
        advice='renewal immigration has no varying rate; for that, fit `family="hawkes"`',
    ),
    Rule(
        'family="neyman-scott"',
        never="marks",
        only='order=0 kernel="exp-sum"',
        advice='it has no self-excitation; for a kernel, fit `family="arma"`',
    ),
    Rule(
        "types",
        only='family="hawkes" family="auto" kernel="exp-sum" kernel="delayed"',
        advice="leave out `types` to fit anything else",
    ),
    Rule('kernel="delayed"', never="types=None", advice="it is for links between types"),
    Rule(
        'kernel="delayed"',
        never='ties="rounded" method="em" method="complete-em" method="inverse"',
        advice="that takes only links that peak at once; leave it out",
    ),
    Rule('learn="online"', never='kernel="delayed"', advice=_REFIT),
    Rule("marks", never="order=0", advice="marks act through the kernel; leave them out"),
    Rule("correct", never='per_key ties="rounded"', advice="leave one out"),
    Rule("per_key", never="linear exponential_bursts", advice="fit that key alone"),
    Rule(
        'ties="rounded"',
        never='per_key penalty kernel="histogram" kernel="spline" rate="smooth"',
        only='family="hawkes" family="renewal" method="mle"',
        advice=_SPREAD,
    ),
    Rule('ties="rounded" types', never="marks", only='rate="constant"', advice=_SPREAD),
    Rule(
        "covariates",
        never='family="renewal" method="mcem" hidden_immigrants immigrants',
        advice="they scale a rate of immigrants that are events, in a model with an exact filter",
    ),
    Rule(
        "covariates",
        never='linear exponential_bursts particle_likelihood ties="rounded" rate="smooth"',
        advice="leave one out",
    ),
    Rule(
        "covariate",
        never='ties="spread" ties="sum"',
        advice="that would mix up events with the rows that bring values; merge the ties, or give "
        "the values as a table",
    ),
    Rule(
        "covariate",
        never="fading",
        advice="only the values of a table can fade; give those moments in `covariates`",
    ),
    Rule('learn="online" covariates types', never='rate="periodic"', advice=_REFIT),
    Rule("backtest covariates", never="false_alarms count", advice="leave one out"),
    Rule('learn="online" covariates', never='family="arma"', advice=_REFIT),
    Rule("covariates=None", never="known_ahead", advice="give the table as `covariates`"),
    Rule(
        "covariates",
        never="lone_state",
        advice="a lone state is told only of events; follow them with a Pipeline",
    ),
    Rule(
        "effects=None",
        never="covariates",
        advice="the model has no effects, so they are ignored; fit one with them",
        refused=False,
    ),
    Rule(
        'learn="online"',
        only='kernel="exp-sum"',
        advice=f"online EM learns a free sum of exponentials; {_REFIT}, or start from "
        "`kernel.as_exp_sum().kernel`",
    ),
    Rule(
        'learn="online"',
        only='rate="constant" rate="periodic"',
        advice=f"{_REFIT}, or start from a constant rate, which will follow the feed",
    ),
    Rule('learn="online" family="arma"', never='rate="periodic"', advice=_REFIT),
    Rule(
        "model=None",
        never="types marks covariates",
        advice="they cannot be learnt without a model to start from; fit one on history",
    ),
    Rule(
        "count",
        never='model learn save_model types marks alert_rate forecast="model"',
        advice="a model needs the time of each event, and a bin has none; leave that out",
    ),
    Rule(
        "count",
        only='ties="merge" ties="sum" ties="error"',
        advice="a key has one bin at a time, so there is nothing to spread; leave that out",
    ),
    Rule(
        "count",
        only='emit="count" emit="expected_count" emit="count_qNN" emit="p_event" emit="horizon" '
        'emit="expected_sum" emit="sum_qNN"',
        advice="that field needs the time of each event; bins have count, expected_count, "
        "count_q90 and other percentiles, p_event and horizon",
    ),
    Rule(
        "count=None",
        never='running_total emit="count"',
        advice="name the column of counts with `count`",
    ),
    Rule(
        "total",
        never="key=None horizon=None",
        advice="it adds up the keys' events within one length of time; give both",
    ),
    Rule(
        "total",
        never='ties="spread" ties="rounded"',
        advice="spread ties wait for their key's next event, and would be counted late",
    ),
    Rule("total count", never="every=None", advice="the keys' bins are added up on a clock"),
    Rule(
        "total",
        never="partitions",
        advice="each holds only some keys; send the workers' records to a topic of one partition, "
        "and add those up in a run of their own",
    ),
    Rule("lone_state", never="per_key", advice="give each key a river estimator of its own"),
    Rule(
        'family="auto"',
        never="per_key",
        advice="it looks for cycles, but for no drift and no correction",
        refused=False,
    ),
    Rule(
        "initial",
        never="linear",
        advice="the result has no linear predictor; fit one with `fit_linear`",
        refused=False,
    ),
    Rule(
        "initial",
        never="impact",
        advice="without the events' `marks`, the result has no impact",
        refused=False,
    ),
    Rule(
        'learn="window"',
        never='rate="piecewise" rate="smooth"',
        advice="the first refit replaces that rate by the window's constant one",
        refused=False,
    ),
    Rule(
        "impact=None",
        never="marks",
        advice="the model has no impact, so the marks are ignored; fit one with `marks`",
        refused=False,
    ),
    Rule(
        "lone_state",
        never="hours",
        advice="this model goes by opening hours or local time, and a lone state counts all time, "
        "in UTC; follow its events with a Pipeline",
        refused=False,
    ),
    Rule(
        "check_fleet",
        never='ties="rounded"',
        advice="tied events are spread evenly instead, so the residuals are too regular",
        refused=False,
    ),
)


def check_combination(
    error: type[StreamHawkesError] = InputError, /, **features: object
) -> list[str]:
    """Refuse features that cannot go together, and return the warnings that the rest deserve.

    A feature is absent if its value is False, and has no value if that is True.

    >>> check_combination(family="renewal", rate="constant", types=False)
    []
    """
    present = [_written(name, value) for name, value in features.items() if value is not False]
    warnings = []
    for rule in RULES:
        if clashes := list(_clashes(rule, present)):
            message = f"{_complaint(rule, clashes[0])}: {rule.advice}"
            if rule.refused:
                raise error(message)
            warnings.append(message)
    return warnings


@cache
def warn_of_combination(**features: object) -> None:
    """`check_combination` for what has no result to hold a warning. It logs each one once."""
    for warning in check_combination(**features):
        _log.warning("%s", warning)


def features_of(model: Model) -> dict[str, object]:
    """A model's features, as `check_combination` takes them."""
    traits = traits_of(model.immigration)
    return {
        "family": "hawkes" if model.types else traits.family,
        "kernel": model.kernel.kind.removeprefix("multi-") if model.kernel else "exp-sum",
        "rate": getattr(traits.rate, "kind", "constant"),
        "types": bool(model.types),
        "marks": model.impact is not None,
        "covariates": bool(model.effects),
        "hidden_immigrants": not getattr(model.immigration, "observed", True),
    }


def _written(name: str, value: object) -> str:
    if value is True:
        return name
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"


def _complaint(rule: Rule, clash: str) -> str:
    subject, other = " with ".join(f"`{feature}`" for feature in rule.when.split()), f"`{clash}`"
    if rule.when.endswith("=None"):
        subject, other = other, subject
    if other.endswith("=None`"):
        verb, other = "needs" if rule.refused else "does less without", other.replace("=None", "")
    else:
        verb = "cannot go with" if rule.refused else "does less with"
    return f"{subject} {verb} {other}"


def _clashes(rule: Rule, present: list[str]) -> Iterator[str]:
    never, only = rule.never.split(), rule.only.split()
    limited = {feature.partition("=")[0] for feature in only}
    for feature in present if set(rule.when.split()) <= set(present) else ():
        keyword = feature.partition("=")[0]
        if feature in never or keyword in never or (keyword in limited and feature not in only):
            yield feature
