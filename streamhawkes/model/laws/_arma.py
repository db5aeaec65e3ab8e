"""Shot-noise immigration, which makes the ARMA point process and dynamic contagion."""

from typing import Literal, Self

from pydantic import Field, model_validator

from streamhawkes.model._base import NotNegative, Parameters, Positive
from streamhawkes.model._kernels import Kernel, single_decay
from streamhawkes.model._rates import Rate, mean_of
from streamhawkes.model.laws._traits import Traits, traits_of


class ShotNoise(Parameters):
    """Poisson immigrants that each set off a burst: the ARMA point process's moving average.

    That process is Wheatley, Schatz and Sornette's (2018).

    Attributes:
        rate: the immigrants' rate, constant or varying as for `Poisson`.
        kernel: a burst's intensity. Its branching ratio is the mean burst size.
        marks: the law of the factor, with mean 1, that scales each burst; None for no such factor.
        mark_shape: the shape of gamma marks; exponential marks have shape 1.
        observed: whether the immigrants are themselves events of the stream.
        background: a further constant rate of events that set off no burst. It goes with
            immigrants that are not observed, and makes the dynamic contagion process.

    >>> from streamhawkes import ExpSum
    >>> ShotNoise(rate=1, kernel=ExpSum(weights=[2], decays=[5])).mean_rate
    3.0
    """

    kind: Literal["shot-noise"] = Field(default="shot-noise", repr=False)
    rate: Rate
    kernel: Kernel
    marks: Literal["exponential", "gamma"] | None = None
    mark_shape: Positive | None = None
    observed: bool = True
    background: NotNegative = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.marks == "gamma") != (self.mark_shape is not None):
            raise ValueError('mark_shape goes with marks="gamma"; give both or neither')
        if self.background and self.observed:
            raise ValueError("a background rate goes with observed=False")
        return self

    @property
    def mean_rate(self) -> float:
        """Events per time unit that are not self-excited, on average."""
        return self.background + mean_of(self.rate) * (self.observed + self.kernel.branching_ratio)


@traits_of.register(ShotNoise)
class _Traits(Traits):
    def __init__(self, law: ShotNoise) -> None:
        super().__init__(law)
        self.family, self.rate, self.burst = "arma", law.rate, law.kernel
        self.names = "Neyman-Scott", "ARMA" if law.observed else "Dynamic contagion"
        self.meanings = {
            "burst_size": ("events per burst", "on average"),
            "burst_decay": ("per {}", ""),
            "mark_shape": ("", "gamma shape of the bursts' strength"),
            "background": ("events per {}", "arrivals that start no burst"),
        }
        shots = "Events" if law.observed else "Unseen shocks"
        self.story = shots + " arrive from outside {rate}. {bursts}"
        if law.background:
            self.story += " Another {background} events per {unit} start no burst."

    def parameters(self) -> dict[str, float]:
        named, kernel = super().parameters(), self.law.kernel
        extras = {name: named.pop(name, None) for name in ("mark_shape", "background")}
        extras = {"burst_decay": single_decay(kernel), **extras}
        named["burst_size"] = kernel.branching_ratio
        return named | {name: value for name, value in extras.items() if value}
