"""An outlook under covariates."""

from collections.abc import Sequence

from streamhawkes._base import Floats, Ints
from streamhawkes.filters._factors import AFTER
from streamhawkes.filters._outlook import Outlook


def scaled(outlook: Outlook, factors: Floats | None, horizons: Sequence[float] = ()) -> Outlook:
    """The outlook if each moment's latest factors were to hold. Those are as in `Arrivals`.

    Where they go on with the mean factors over each of the horizons, counts follow those instead.
    """
    if factors is None:
        return outlook
    held = outlook.scaled(factors[:, AFTER])
    if factors.shape[1] == AFTER + 1:
        return held
    return _Foreseen(held, outlook, factors[:, AFTER + 1 :], horizons)


class _Foreseen(Outlook):
    """Waits are those of one outlook, and counts those of one for each horizon."""

    def __init__(
        self, held: Outlook, plain: Outlook, means: Floats, horizons: Sequence[float]
    ) -> None:
        self._held, self.sums, self._horizons = held, held.sums, horizons
        self._each = [plain.scaled(means[:, k]) for k in range(means.shape[1])]

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        return self._held.outside(moments, waits)

    def ahead(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        return self._held.ahead(moments, waits)

    def parts(self) -> dict[str, Floats]:
        return self._held.parts()

    def expected_wait(self) -> Floats:
        return self._held.expected_wait()

    def inverse_compensator(self, level: float) -> Floats:
        return self._held.inverse_compensator(level)

    def expected_count(self, horizon: float) -> Floats:
        return self._within(horizon).expected_count(horizon)

    def p_event(self, horizon: float) -> Floats:
        return self._within(horizon).p_event(horizon)

    def count_quantile(self, horizon: float, level: float) -> Floats:
        return self._within(horizon).count_quantile(horizon, level)

    def by_type(self, quantity: str, horizon: float) -> Floats:
        outlook = self._within(horizon) if quantity == "expected_count" else self._held
        return outlook.by_type(quantity, horizon)

    def _within(self, horizon: float) -> Outlook:
        return self._each[self._horizons.index(horizon) if len(self._each) > 1 else 0]
