"""The parameters by name, with their units and meanings."""

from collections.abc import Iterator

import numpy as np

from streamhawkes.filters.arma import Bursts
from streamhawkes.fit.typed import Names
from streamhawkes.model import Kernel, Model, MultiExpSum, MultiPoisson, Omori, Renewal, ShotNoise
from streamhawkes.report._subject import Subject

_PER_TIME, _EVENT_RATE, _OFFSPRING = "per {}", "events per {}", "offspring per event"
_KNOWN = {
    "rate": (_EVENT_RATE, "arrivals from outside"),
    "rates": (_EVENT_RATE, "arrivals from outside, in one step of the rate"),
    "background": (_EVENT_RATE, "arrivals that start no burst"),
    "shape": ("", "of the law of the gaps between arrivals"),
    "scale": ("{}", "of the law of the gaps between arrivals"),
    "weight": (_OFFSPRING, "the area of the kernel"),
    "weights": (_OFFSPRING, "the area of one part of the kernel"),
    "decays": (_PER_TIME, ""),
    "exponent": ("", "the power of the kernel's tail"),
    "offset": ("{}", "the lag at which the power law sets in"),
    "branching_ratio": (_OFFSPRING, "stationary below 1"),
    "impact": ("", "how a mark scales the offspring"),
    "burst_size": ("events per burst", "on average"),
    "burst_decay": (_PER_TIME, ""),
    "mark_shape": ("", "gamma shape of the bursts' strength"),
}


def explain(subject: Subject, name: str, value: float) -> tuple[str, str]:
    """A parameter's unit and meaning."""
    stem = name.partition("[")[0]
    unit, meaning = _KNOWN.get(stem) or _KNOWN.get(stem.removeprefix("burst_"), ("", ""))
    if unit == _PER_TIME:
        meaning = f"a mean delay of {subject.length(1 / value)}"
    elif stem == "weights" and subject.model.types:
        meaning = "of the left type, set off by the right one"
    return unit.format(subject.unit), meaning


def parameters_of(model: Model) -> dict[str, float]:
    """A model's parameters, under the names that a fit gives them."""
    immigration, kernel = model.immigration, model.kernel
    named: dict[str, float] = {}
    if isinstance(immigration, MultiPoisson):
        named |= _typed(immigration, kernel if isinstance(kernel, MultiExpSum) else None)
    elif isinstance(immigration, Renewal):
        named |= {"shape": immigration.shape, "scale": immigration.scale}
    elif isinstance(immigration.rate, float):
        named["rate"] = immigration.rate
    elif immigration.rate.kind != "smooth":
        named |= {f"rates[{k}]": rate for k, rate in enumerate(immigration.rate.rates)}
    if isinstance(immigration, ShotNoise):
        named["burst_size"] = immigration.kernel.branching_ratio
        named["burst_decay"] = Bursts.of(immigration).decay
        extras = {"mark_shape": immigration.mark_shape, "background": immigration.background}
        named |= {name: value for name, value in extras.items() if value}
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


def _typed(immigration: MultiPoisson, kernel: MultiExpSum | None) -> Iterator[tuple[str, float]]:
    empty = np.empty((len(immigration.types), 1, 0))
    weights, decays = (
        (np.array(kernel.weights), np.array(kernel.decays)) if kernel else (empty, empty)
    )
    names = Names(immigration.types, weights.shape[2])
    for code, rate in enumerate(immigration.rates):
        yield from zip(names.row(code), [rate, *weights[code].ravel().tolist()], strict=True)
    if (decays == decays[0, 0]).all():
        yield from zip(names.decays(None), decays[0, 0].tolist(), strict=True)
    else:
        for code, row in enumerate(decays):
            yield from zip(names.decays(code), row.ravel().tolist(), strict=True)
