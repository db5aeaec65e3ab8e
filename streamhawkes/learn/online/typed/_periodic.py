"""Online EM for several types at periodic rates. It learns the rates and the weights.

The decays and the impact stay as they are, so the filter's sums hold under each new model.
"""

import numpy as np

from streamhawkes._base import Arrays, Floats, nested, part_of
from streamhawkes._numeric.branching import Channels
from streamhawkes.filters import Arrivals, Filter, Outlook, new_state
from streamhawkes.filters.typed import TypedState
from streamhawkes.learn._learner import arrivals_of, decode, encode
from streamhawkes.learn.online import _champion as rules
from streamhawkes.learn.online._blocks import BlockLearner
from streamhawkes.learn.online._champion import Age
from streamhawkes.model import (
    Model,
    MultiExpSum,
    MultiPoisson,
    exponentials,
    from_rate_table,
    rate_table,
    steps_of,
)

_BLOCK = 512
_LEAST_WEIGHT, _MOST_WEIGHT, _FLOOR = 1e-5, 1e4, 1e-3


class TypedLearner(BlockLearner):
    """It keeps the champion's filter from the start of the block, to go over that again.

    The running averages for an event are the immigrants of each type in each step, the time spent
    in each step, each link's children, and the parents whose children have fallen due.
    """

    def __init__(self, model: Model, half_life: float | None) -> None:
        assert isinstance(model.immigration, MultiPoisson)
        (w, b), table = exponentials(model), rate_table(model.immigration)[1]
        self._links, schedule = Channels(w, b), rules.Schedule.of(len(w) + w.size, half_life)
        self._least_step, self._age = schedule.least_step, Age(schedule.given_age, settled=True)
        spent = np.full(table.shape[1], rules.usual_gap(model) / table.shape[1])
        self._averages = {
            "immigrants": table * spent,
            "spent": spent,
            "children": w / len(w),
            "parents": np.full(w.shape, 1 / len(w)),
        }
        super().__init__(model, _BLOCK)
        self._opening = self.baseline.copy()

    def warm(self, arrivals: Arrivals) -> None:
        self.baseline.run_over(arrivals)
        self._opening = self.baseline.copy()

    def snapshot(self) -> Arrays:
        arrays = {"model": encode(self._opening.model), **self._averages}
        return self._stored(*self._age) | arrays | nested({"opening": self._opening.snapshot()})

    def restore(self, snapshot: Arrays) -> None:
        self._averages = {name: np.array(snapshot[name]) for name in self._averages}
        self._opening = new_state(decode(snapshot["model"]))
        self._opening.restore(part_of(snapshot, "opening"))
        self._age = Age.restored(*self._resume(snapshot, self._opening.model))

    def _renewed(self, old: Outlook) -> Outlook:
        state = self._states[self.champion_serves]
        assert isinstance(state, TypedState)
        return state.outlook_after_event(old.by_type("intensity", 0.0))

    def _learn(self, block: Floats) -> tuple[Filter, int, bool]:
        """The E-step on the block, the M-step, and a filter that goes on under the new model."""
        before, model = self._opening.copy(), self._opening.model
        share = rules.renewed_share(self._age, self._least_step, float(_BLOCK))
        assert isinstance(model.immigration, MultiPoisson)
        (total, table), (w, b) = rate_table(model.immigration), exponentials(model)
        found, weight = self._expected(before, arrivals_of(block, model), table, w), share / _BLOCK
        means = {name: (1 - share) * self._averages[name] + weight * found[name] for name in found}
        # One immigrant at the present rate keeps a step that was barely touched from leaping.
        usual = model.immigration.mean_rate / len(table) or _BLOCK / found["spent"].sum()
        steady = weight / np.maximum(table, _FLOOR * usual)
        rates = (means["immigrants"] + weight) / (means["spent"] + steady)
        table = np.where(found["spent"] > 0, rates, table)
        weights = np.clip(
            means["children"] / (means["parents"] + 1e-300), _LEAST_WEIGHT, _MOST_WEIGHT
        )
        weights = np.where(means["parents"] > 1e-9, weights, w)
        kernel = MultiExpSum(weights=weights.tolist(), decays=b.tolist()) if w.size else None
        law = from_rate_table(model.types, total, table)
        self._opening = new_state(Model(immigration=law, kernel=kernel, impact=model.impact))
        self._opening.restore(before.snapshot())
        self._averages, self._age = means, rules.older(self._age, float(_BLOCK))
        return self._opening.copy(), 0, False

    def _expected(
        self, opening: Filter, events: Arrivals, table: Floats, w: Floats
    ) -> dict[str, Floats]:
        """The statistics of events that this filter now takes, but for ties with its last."""
        assert events.codes is not None
        assert isinstance(opening.model.immigration, MultiPoisson)
        b, places = self._links.decays, self._links.places
        sums = np.vstack([opening.outlook().sums, opening.take(events)[1].sums])[:-1]
        exponents = -np.outer(events.gaps, b)
        # Events at one time all see the sums from before the first of them.
        firsts = np.maximum.accumulate(np.where(events.gaps > 0, np.arange(_BLOCK), -1))
        codes, known = events.codes[firsts >= 0], firsts[firsts >= 0]
        heights = (b * sums * np.exp(exponents))[known]
        steps = steps_of(rate_table(opening.model.immigration)[0])
        bins = steps.bins(events.clock[known])
        weights = np.zeros_like(self._links.weights)
        np.add.at(weights, (np.indices(w.shape)[0], places), w)
        intensity = table[codes, bins] + (weights[codes] * heights).sum(axis=1)
        possible, inverse = intensity > 1e-300, 1 / np.maximum(intensity, 1e-300)
        immigrants, pulls = np.zeros_like(table), np.zeros_like(weights)
        np.add.at(immigrants, (codes, bins), np.where(possible, table[codes, bins] * inverse, 1.0))
        np.add.at(pulls, codes, heights * (possible * inverse)[:, None])
        return {
            "immigrants": immigrants,
            "spent": steps.exposure(events.clock[0] - events.gaps[0], events.clock[-1]),
            "children": w * pulls[np.indices(w.shape)[0], places],
            "parents": -(sums * np.expm1(exponents)).sum(axis=0)[places],
        }
