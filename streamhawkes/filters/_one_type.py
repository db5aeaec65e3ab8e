"""What the families with one type of event share: the kernel's sums, apart from the immigration."""

from abc import abstractmethod

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Budget
from streamhawkes.events import Window
from streamhawkes.filters._excitation import excitation_of
from streamhawkes.filters._filter import Filter
from streamhawkes.filters._kernel_sums import Excited
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._paths import Drawn, breed
from streamhawkes.filters._posterior import Posterior
from streamhawkes.filters._updates import Arrivals, Updates


class OneTypeState(Filter):
    """A family gives its immigration's part, and sees the kernel only through its excitation."""

    @abstractmethod
    def _filter(self, arrivals: Arrivals, excited: Excited, ahead: bool) -> tuple[Updates, Outlook]:
        """Carry what the immigration hides over events. The outlook is used only if `ahead`."""

    @abstractmethod
    def _immigrants(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> tuple[Floats, Ints]:
        """Draw the waits to the events within the horizon that the kernel does not cause.

        Returns them with the path that each is in.
        """

    @abstractmethod
    def posterior(self, window: Window, excitation: Floats) -> Posterior:
        """Smooth a whole window, given the excitation at its scored events. The state is new."""

    def value(self, window: Window, excitation: Floats) -> float:
        """The posterior's value alone."""
        return self.posterior(window, excitation).value

    def causes(self, window: Window) -> tuple[Posterior, Floats]:
        excitation = excitation_of(self._model, window)[0]
        return self.posterior(window, excitation), excitation

    def take(self, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        return self._carry(arrivals, None, ahead=True)

    def score(self, arrivals: Arrivals, exact: Floats | None = None) -> Updates:
        """`exact` has the excitation and its integrals, for a kernel that the sums only mimic."""
        return self._carry(arrivals, exact, ahead=False)[0]

    def _carry(
        self, arrivals: Arrivals, exact: Floats | None, ahead: bool
    ) -> tuple[Updates, Outlook]:
        sums, slots = np.array([self._sums]), np.zeros(len(arrivals), np.int64)
        excited = self._kernel.excite(arrivals.gaps, arrivals.sizes(self._model), slots, sums)
        if exact is not None:
            excited = Excited(exact[0], exact[1], excited.sums)
        updates, outlook = self._filter(arrivals, excited, ahead)
        self._sums = sums[0].tolist()
        self._advance(arrivals, updates)
        return updates, outlook

    def sample(self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget) -> Drawn:
        immigrants = self._immigrants(rng, horizon, paths, budget)
        past = self._kernel, np.array(self._sums), self._model.impact
        return breed(rng, immigrants, *past, horizon, paths, budget)
