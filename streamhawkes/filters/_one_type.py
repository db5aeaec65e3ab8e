"""What the families with one type of event share: the kernel's sums, apart from the immigration."""

from abc import abstractmethod

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Budget
from streamhawkes.events import Window
from streamhawkes.filters._kernel_sums import Excited
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._paths import Drawn, breed
from streamhawkes.filters._posterior import Posterior
from streamhawkes.filters._state import State
from streamhawkes.filters._updates import Arrivals, Updates


class OneTypeState(State):
    """A family gives its immigration's part, and sees the kernel only through its excitation."""

    @abstractmethod
    def _filter(self, arrivals: Arrivals, excited: Excited) -> tuple[Updates, Outlook]:
        """Carry what the immigration hides over at most a chunk of events."""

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

    def _value(self, window: Window, excitation: Floats) -> float:
        """The posterior's value alone."""
        return self.posterior(window, excitation).value

    def take(self, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        sums, excited = self._excite(arrivals)
        updates, outlook = self._filter(arrivals, excited)
        self._advance(arrivals, updates, sums)
        return updates, outlook

    def _take_excited(self, arrivals: Arrivals, excitation: Floats, integral: Floats) -> Updates:
        """`take`, with the exact effect of a kernel that is no sum of exponentials."""
        sums, excited = self._excite(arrivals)
        updates, _ = self._filter(arrivals, Excited(excitation, integral, excited.sums))
        self._advance(arrivals, updates, sums)
        return updates

    def _excite(self, arrivals: Arrivals) -> tuple[Floats, Excited]:
        sums, impact = np.array(self._sums), self._model.impact
        sizes = None if impact is None or arrivals.marks is None else impact(arrivals.marks)
        return sums, self._kernel.excite(arrivals.gaps, sizes, sums)

    def _sample(
        self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget
    ) -> Drawn:
        immigrants = self._immigrants(rng, horizon, paths, budget)
        past = self._kernel, np.array(self._sums), self._model.impact
        return breed(rng, immigrants, *past, horizon, paths, budget)
