"""How a law describes itself, so that no other layer has to ask which one it is."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

from streamhawkes.model._kernels import Kernel
from streamhawkes.model._rates import PeriodicRate, PiecewiseRate, Rate


class Traits:
    """The defaults, which serve any law. One that can say more registers a subclass on `traits_of`.

    Attributes:
        family: the name of the law's folder in each layer; by default its kind.
        names: those of the process, without a kernel and with one.
        rate: that of its Poisson immigrants or shots, if it has any; with types, that of them all
            if it varies.
        steady_rates: one for each type, if the law is nothing but a constant Poisson rate.
        burst: the kernel of the burst that an immigrant sets off, if any.
        gaps: the name, shape and scale of the law of its gaps, if it is one of `_numeric.laws`.
        meanings: a parameter's unit and meaning. "{}" in a unit is the time unit.
        story: sentences for a reader. They may hold a parameter by name, {unit}, {every} (the mean
            gap), {pace} or {rate} (the Poisson rate, in words or as a figure), and {bursts}.
    """

    rate: Rate | None = None
    steady_rates: tuple[float, ...] | None = None
    burst: Kernel | None = None
    gaps: tuple[str, float, float] | None = None
    meanings: Mapping[str, tuple[str, str]] = {}
    story = "Events arrive from outside, {every}."

    def __init__(self, law: Any) -> None:
        self.law, self.family, title = law, str(law.kind), law.kind.capitalize()
        self.names = title, f"{title} Hawkes"

    @property
    def varies(self) -> bool:
        """Whether the Poisson rate changes with time."""
        return not (self.rate is None or isinstance(self.rate, float))

    def faster(self, factor: float) -> Any:
        """The law with so many times the arrivals. By default its rates are multiplied."""
        rates = {
            n: _times(value, factor)
            for n, value in self.law
            if n in ("rate", "rates", "background")
        }
        return self.law.model_copy(update=rates)

    def parameters(self) -> dict[str, float]:
        """The law's numbers, under the names that a fit gives them."""
        steps = self.rate.rates if isinstance(self.rate, PiecewiseRate | PeriodicRate) else ()
        named = {f"rates[{k}]": rate for k, rate in enumerate(steps)}
        return named | {name: value for name, value in self.law if isinstance(value, float)}


def _times(rate: Any, factor: float) -> Any:
    if isinstance(rate, float):
        return rate * factor
    if isinstance(rate, tuple):
        return tuple(_times(step, factor) for step in rate)
    return rate.model_copy(update={"rates": _times(rate.rates, factor)})


@singledispatch
def traits_of(law: object) -> Traits:
    """What a law of immigration says about itself."""
    return Traits(law)


def family_of(law: object) -> str:
    """The name under which each layer keeps its code for a law."""
    return traits_of(law).family
