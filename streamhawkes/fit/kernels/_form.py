"""What every fit asks of a kernel."""

from abc import ABC, abstractmethod

from streamhawkes._base import Floats
from streamhawkes.fit._sample import Sample
from streamhawkes.model import Impact, Kernel, Model

WEIGHT_LIMITS = (1e-30, 1e3)
M_STEP = (3, 1e-12)
"""The iterations and tolerance of a numerical M-step, which need only improve."""


class Form(ABC):
    """The kernels that a fit chooses among, each a point within `bounds`.

    A form is made for all of a fit's events, and serves any stretches of them as well. `shares`
    are the scored events' chances of being offspring.
    """

    bounds: tuple[Floats, Floats]

    @abstractmethod
    def kernel(self, point: Floats) -> Kernel | None:
        """The kernel at a point, as a model holds it."""

    def impact(self, point: Floats) -> Impact | None:
        """The impact of marks at a point."""
        return None

    @abstractmethod
    def parameters(self, point: Floats) -> dict[str, float]:
        """The parameters by name, fixed ones included, and the branching ratio."""

    @abstractmethod
    def point_of(self, model: Model) -> Floats:
        """The point that is nearest to a model's kernel, which may be of another form."""

    @abstractmethod
    def excite(self, sample: Sample, point: Floats) -> tuple[list[Floats], float]:
        """The excitation at each window's scored events, and its integral over all windows."""

    @abstractmethod
    def gradient(self, sample: Sample, point: Floats, shares: Floats) -> Floats:
        """The gradient of sum(shares log excitation) less the integral."""

    @abstractmethod
    def improve(self, sample: Sample, point: Floats, shares: Floats, complete: bool) -> Floats:
        """A point where that is higher: directly, or by way of each event's expected parents."""


def decay_limits(sample: Sample, weight_is_held: bool) -> tuple[float, float]:
    """Beyond these, the events cannot tell one decay from another.

    A component that is not needed should lose its weight. If it may not, all that it can do is to
    become so slow that it has no effect.
    """
    return (1e-14 if weight_is_held else 1e-2) / sample.duration, 50 / sample.shortest_gap
