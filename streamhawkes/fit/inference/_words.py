"""Numbers, times and parameters, as a reader should see them."""

import math

from streamhawkes.model import DelayedExpSum, Model, traits_of

_LENGTHS = (
    (31_557_600.0, "years"),
    (86_400.0, "days"),
    (3600.0, "h"),
    (60.0, "min"),
    (1.0, "s"),
    (1e-3, "ms"),
    (1e-6, "µs"),
    (1e-9, "ns"),
)

_EVENT_RATE, _PER_TIME, _OFFSPRING = "events per {}", "per {}", "offspring per event"
_KNOWN = {
    "rate": (_EVENT_RATE, "arrivals from outside"),
    "rates": (_EVENT_RATE, "arrivals from outside, in one step of the rate"),
    "weight": (_OFFSPRING, "the area of the kernel"),
    "weights": (_OFFSPRING, "the area of one part of the kernel"),
    "decays": (_PER_TIME, ""),
    "exponent": ("", "the power of the kernel's tail"),
    "offset": ("{}", "the lag at which the power law sets in"),
    "taper": ("{}", "the lag at which the power law is cut off"),
    "branching_ratio": (_OFFSPRING, "stationary below 1"),
    "branching_ratio_in_window": (_OFFSPRING, "the part at lags that the window can show"),
    "impact": ("", "how a mark scales the offspring"),
    "effects": ("", "the change in the log of the rate of arrivals from outside"),
}


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, with no exponent unless it is far from 1."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}".replace("inf", "∞")
    if not 1e-4 <= abs(value) < 1e9:
        mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
        return f"{float(mantissa):g}e{int(exponent)}"
    return f"{value:,.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:.{digits}g}"


def length(value: float, in_seconds: bool) -> str:
    """A length of time: in a fitting unit if it is known to be seconds."""
    if not in_seconds:
        return f"{number(value)} time unit{'' if number(value) == '1' else 's'}"
    size, name = fitting_unit(value)
    return f"{number(value / size)} {name}"


def fitting_unit(seconds: float) -> tuple[float, str]:
    """The size and the name of the unit in which to give a length."""
    fitting = (pair for pair in _LENGTHS if seconds >= pair[0] * (2 if pair[0] > 1 else 0.9995))
    return next(fitting, _LENGTHS[-1])


def _is_delayed(model: Model, name: str) -> bool:
    kernel = model.kernel
    return isinstance(kernel, DelayedExpSum) and name.endswith(f"[{len(kernel.decays[0][0]) - 1}]")


def explain(model: Model, name: str, value: float, in_seconds: bool) -> tuple[str, str]:
    """A parameter's unit and meaning. That of a decay is its half-life, or its mean delay."""
    stem, known = name.partition("[")[0], {**_KNOWN, **traits_of(model.immigration).meanings}
    unit, meaning = known.get(stem) or known.get(stem.removeprefix("burst_"), ("", ""))
    if unit == _PER_TIME and _is_delayed(model, name):
        meaning = f"a mean delay of {length(1 / value, in_seconds)}"
    elif unit == _PER_TIME:
        meaning = f"a half-life of {length(math.log(2) / value, in_seconds)}"
    elif stem == "effects":
        unit = f"a factor of {number(math.exp(min(value, 700)))}" + " per unit" * ("=" not in name)
    elif stem == "weights" and model.types:
        meaning = "of the left type, set off by the right one"
    return unit.format("s" if in_seconds else "time unit"), meaning
