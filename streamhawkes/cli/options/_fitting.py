"""The options of `fit` that say what to fit."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any

from streamhawkes._base import InputError
from streamhawkes.cli.options._shared import length, option, pairs
from streamhawkes.fit import families

_model = partial(option, "Model")
_rate = partial(option, "Varying rate")
_typed = partial(option, "Types and marks")
_burst = partial(option, "Shot noise")
_switch = partial(_burst, None)
_FAMILIES = f"{', '.join(families()[:-1])} or {families()[-1]}."


@dataclass(frozen=True)
class Fitting:
    """What to fit. An option that is not given is left to the library."""

    family: Annotated[str, _model("F", _FAMILIES)] = "hawkes"
    order: Annotated[int | None, _model("P", "How many exponentials; 1 by default.")] = None
    method: Annotated[str, _model("M", "mle, em, complete-em or mcem.")] = "mle"
    kernel: Annotated[
        str, _model("K", "exp-sum, critical, omori, tapered-omori, histogram, spline or delayed.")
    ] = "exp-sum"
    support: Annotated[float | None, _model("LAG", "Where a histogram or spline ends.")] = None
    law: Annotated[str | None, _model("LAW", "For renewal: weibull, gamma or lognormal.")] = None
    fix: Annotated[list[str] | None, _model("NAME=VALUE", "Hold one, such as decays=2,50.")] = None
    max_iterations: Annotated[int, _model("N", "The limit on the final climb.")] = 500
    budget: Annotated[float | None, _model("SECONDS", "For auto; 60 by default.")] = None
    correct: Annotated[
        bool | None,
        _model(None, "Add a correction; auto does where it helps.", "--correct/--no-correct"),
    ] = None
    rate: Annotated[str, _rate("R", "constant, piecewise, periodic or smooth.")] = "constant"
    bins: Annotated[int | None, _rate("N", "The steps of a piecewise or periodic rate.")] = None
    period: Annotated[
        str | None, _rate("T", "A length of time, day or week; implies periodic.")
    ] = None
    phase: Annotated[float | None, _rate("DT", "A time at which a period begins.")] = None
    bandwidth: Annotated[float | None, _rate("DT", "Of a smooth rate; chosen by default.")] = None
    fading: Annotated[
        list[str] | None,
        option("Covariates", "COL=DT", "The half-life of a column that marks moments."),
    ] = None
    decays: Annotated[str | None, _typed("D", "shared by all links, or one for each pair.")] = None
    penalty: Annotated[float | None, _typed("NATS", "The L1 penalty on the weights.")] = None
    link: Annotated[list[str] | None, _typed("FROM=TO,TO", "Allow only these links.")] = None
    impact: Annotated[str | None, _typed("FORM", "linear, power or exponential.")] = None
    burst_kernel: Annotated[str | None, _burst("K", "As --kernel; all but one need mcem.")] = None
    burst_order: Annotated[int | None, _burst("P", "Its exponentials or pieces.")] = None
    burst_support: Annotated[float | None, _burst("LAG", "Where its pieces end.")] = None
    burst_marks: Annotated[str | None, _burst("LAW", "none, exponential or gamma.")] = None
    hidden: Annotated[bool, _switch("They are not events.", "--hidden-immigrants")] = False
    background: Annotated[bool, _switch("Add a background rate.", "--background")] = False
    max_pending: Annotated[int | None, _burst("N", "Bounds the work of an exact fit.")] = None
    samples: Annotated[int | None, _burst("N", "MCEM's samples an iteration.")] = None
    convert: Annotated[
        bool, _switch("Save one exponential burst kernel, to stream.", "--exponential-bursts")
    ] = False

    def keywords(self) -> dict[str, Any]:
        apart = "fix", "link", "hidden", "convert"
        given = {k: v for k, v in asdict(self).items() if k not in apart}
        given |= {"observed": False if self.hidden else None, "background": self.background or None}
        fixed = pairs("--fix", self.fix).items()
        given["fixed"] = {name: _numbers(f"--fix {name}=", text) for name, text in fixed}
        if self.period not in (None, "day", "week"):
            given["period"] = length(given["period"])
        if self.period is not None and self.rate == "constant":
            given["rate"] = "periodic"
        given["fading"] = {k: length(v) for k, v in pairs("--fading", self.fading).items()} or None
        if self.link:
            links = pairs("--link", self.link).items()
            given["mask"] = [(source, to) for source, text in links for to in text.split(",")]
        return given


def _numbers(flag: str, text: str) -> Any:
    """One number, or a list in which an empty place is a free parameter."""
    try:
        numbers = [float(part) if part.strip() else None for part in text.split(",")]
    except ValueError:
        numbers = [None]
    if numbers == [None]:
        raise InputError(f"{flag}{text}: give a number, or several with commas")
    return numbers if len(numbers) > 1 else numbers[0]
