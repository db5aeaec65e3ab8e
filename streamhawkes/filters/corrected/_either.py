"""The future of some moments under one base, and of the others under another."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.filters._outlook import Outlook


class EitherOutlook(Outlook):
    """Both outlooks have all the moments, and `is_second` says which one each follows.

    It has what a `CorrectedOutlook` asks of its base. Its `sums` are the first one's.
    """

    def __init__(self, first: Outlook, second: Outlook, is_second: NDArray[np.bool_]) -> None:
        self._first, self._second, self._is_second = first, second, is_second
        self.sums = first.sums

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        both = self._after(lambda base, *at: np.transpose(base.outside(*at)), moments, waits)
        return both[:, 0].copy(), both[:, 1].copy()

    def ahead(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        if self._is_second[moments].all():  # As with the mean waits that no grid serves.
            return self._second.ahead(moments, waits)
        both = self._after(lambda base, *at: np.transpose(base.ahead(*at)), moments, waits)
        return both[:, 0].copy(), both[:, 1].copy()

    def type_intensities(self, moments: Ints, waits: Floats) -> Floats:
        return self._after(lambda base, *at: base.type_intensities(*at), moments, waits)

    def scaled(self, factors: Floats) -> Outlook:
        first, second = self._first.scaled(factors), self._second.scaled(factors)
        return EitherOutlook(first, second, self._is_second)

    def parts(self) -> dict[str, Floats]:
        first, second = self._first.parts(), self._second.parts()
        return {name: np.where(self._is_second, second[name], first[name]) for name in first}

    def expected_count(self, horizon: float) -> Floats:
        return self._each(lambda base: base.expected_count(horizon))

    def count_quantile(self, horizon: float, level: float) -> Floats:
        return self._each(lambda base: base.count_quantile(horizon, level))

    def by_type(self, quantity: str, horizon: float) -> Floats:
        return self._each(lambda base: base.by_type(quantity, horizon))

    def _each(self, ask: Callable[[Outlook], Floats]) -> Floats:
        return np.where(self._is_second, ask(self._second).T, ask(self._first).T).T.copy()

    def _after(self, ask: Callable[..., Any], moments: Ints, waits: Floats) -> Floats:
        """Ask each outlook about the silences of its own moments. An answer has a row for each."""
        second = self._is_second[moments]
        of_first = ask(self._first, moments[~second], waits[~second])
        answers = np.empty((len(moments), of_first.shape[1]))
        answers[~second] = of_first
        answers[second] = ask(self._second, moments[second], waits[second])
        return answers
