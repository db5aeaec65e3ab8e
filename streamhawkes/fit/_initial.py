"""What a fit takes from its initial model: the form, wherever the call does not name another."""

from collections.abc import Mapping
from typing import Any

from streamhawkes.fit._request import OPTIONS_OF
from streamhawkes.fit._run import keywords_like
from streamhawkes.model import (
    Histogram,
    Model,
    Omori,
    PiecewiseRate,
    SmoothRate,
    Spline,
    single_decay,
    traits_of,
)


class Default(str):
    """A keyword's default. Unlike the same text from a caller, it gives way to `initial`."""

    __slots__ = ()


def form_from(initial: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `fit` that keep a model's form, but for those that the call has given.

    A call that names another family, kernel or rate gets none of the options of the model's.
    """
    named = {name for name, value in given.items() if not isinstance(value, Default | None)}
    form, traits = {"kernel": "exp-sum", **keywords_like(initial)}, traits_of(initial.immigration)
    if isinstance(rate := traits.rate, PiecewiseRate):
        form |= {"rate": "piecewise", "bins": len(rate.rates)}
    elif isinstance(rate, SmoothRate):
        form |= {"rate": "smooth", "bandwidth": rate.bandwidth}
    if (burst := traits.burst) and single_decay(burst) is None:
        form |= {"method": "mcem", "burst_kernel": burst.kind}
        if isinstance(burst, Histogram | Spline):
            form["burst_edges"] = burst.edges
        elif not isinstance(burst, Omori):
            form |= {"burst_kernel": "exp-sum", "burst_order": len(burst.weights)}

    def differs(name: str) -> bool:
        return name in named and given[name] != form.get(name)

    varying = given["rate"] != "constant" or "period" in named
    if form["family"] == "renewal" and "family" not in named and varying:
        # Renewal immigration has no rate that could vary.
        form["family"] = "hawkes"
        del form["law"]
    family = given["family"] if "family" in named else form["family"]
    dropped: set[str] = set()
    if family == "neyman-scott" and "family" not in named and (given["order"] or differs("kernel")):
        form["family"] = "arma"
    if differs("family") and {family, form["family"]} != {"arma", "neyman-scott"}:
        dropped |= form.keys() - _OF_ANY_FAMILY
    if differs("kernel") or (differs("family") and "neyman-scott" in (family, form["family"])):
        dropped |= {"kernel", "order", "edges"}
    if differs("order") or "support" in named:
        dropped.add("edges")
    if "edges" in named:
        dropped.add("order")
    if differs("rate") or family == "renewal":
        dropped |= {"rate", *OPTIONS_OF.get(form.get("rate", ""), ())}
    if differs("burst_kernel") or (differs("method") and "immigrants" not in named):
        dropped |= {"method", "burst_kernel", "burst_order", "burst_edges"}
    if named & {"burst_order", "burst_support"}:
        dropped.add("burst_edges")
    # `Variant` takes these from the initial model, in the light of what is fixed.
    dropped |= {"burst_marks", "observed", "background"}
    if (clock := initial.clock) and not named & {"hours", "calendar"}:
        form |= {"hours": clock.hours, "calendar": clock.calendar, "time_zone": clock.time_zone}
    return {name: value for name, value in form.items() if name not in named | dropped}


_OF_ANY_FAMILY = {
    "kernel",
    "order",
    "edges",
    "impact",
    "rate",
    "bins",
    "period",
    "phase",
    "bandwidth",
}
