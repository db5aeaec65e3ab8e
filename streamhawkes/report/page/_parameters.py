"""The parameters by name, with their units and meanings."""

from collections.abc import Iterator

from streamhawkes.fit.typed import Names
from streamhawkes.model import Kernel, Model, MultiExpSum, Omori, exponentials, traits_of
from streamhawkes.report._subject import Subject

_PER_TIME, _EVENT_RATE, _OFFSPRING = "per {}", "events per {}", "offspring per event"
_KNOWN = {
    "rate": (_EVENT_RATE, "arrivals from outside"),
    "rates": (_EVENT_RATE, "arrivals from outside, in one step of the rate"),
    "weight": (_OFFSPRING, "the area of the kernel"),
    "weights": (_OFFSPRING, "the area of one part of the kernel"),
    "decays": (_PER_TIME, ""),
    "exponent": ("", "the power of the kernel's tail"),
    "offset": ("{}", "the lag at which the power law sets in"),
    "branching_ratio": (_OFFSPRING, "stationary below 1"),
    "impact": ("", "how a mark scales the offspring"),
}


def explain(subject: Subject, name: str, value: float) -> tuple[str, str]:
    """A parameter's unit and meaning."""
    stem, known = name.partition("[")[0], {**_KNOWN, **subject.traits.meanings}
    unit, meaning = known.get(stem) or known.get(stem.removeprefix("burst_"), ("", ""))
    if unit == _PER_TIME:
        meaning = f"a mean delay of {subject.length(1 / value)}"
    elif stem == "weights" and subject.model.types:
        meaning = "of the left type, set off by the right one"
    return unit.format(subject.unit), meaning


def parameters_of(model: Model) -> dict[str, float]:
    """A model's parameters, under the names that a fit gives them."""
    traits, kernel = traits_of(model.immigration), model.kernel
    named = traits.parameters()
    if model.types:
        named |= _typed(model, traits.steady_rates or ())
    if kernel is not None:
        if not isinstance(kernel, MultiExpSum):
            named |= _kernel(kernel)
        named["branching_ratio"] = model.branching_ratio
    if model.impact is not None:
        named["impact"] = model.impact.coefficient
    return named


def _kernel(kernel: Kernel) -> Iterator[tuple[str, float]]:
    if isinstance(kernel, Omori):
        yield from ((name, getattr(kernel, name)) for name in ("weight", "exponent", "offset"))
    for name in ("weights", "decays"):
        yield from ((f"{name}[{k}]", value) for k, value in enumerate(getattr(kernel, name, ())))


def _typed(model: Model, rates: tuple[float, ...]) -> Iterator[tuple[str, float]]:
    weights, decays = exponentials(model)
    names = Names(model.types, weights.shape[2])
    for code, rate in enumerate(rates):
        yield from zip(names.row(code), [rate, *weights[code].ravel().tolist()], strict=True)
    if (decays == decays[0, 0]).all():
        yield from zip(names.decays(None), decays[0, 0].tolist(), strict=True)
    else:
        for code, row in enumerate(decays):
            yield from zip(names.decays(code), row.ravel().tolist(), strict=True)
