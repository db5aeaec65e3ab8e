"""Online EM by direct sums, and what the tests of learning share."""

import math

import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.filters._updates import Arrivals
from streamhawkes.stream._options import Options
from streamhawkes.stream._setup import Setup
from streamhawkes.stream.layers import Moments, Stack
from streamhawkes.stream.records import RecordPiece

from support import hawkes, renewal


def shot_noise(rate, size, decay, weight=None, kernel_decay=None, **options):
    burst = sh.ExpSum(weights=[size], decays=[decay])
    kernel = None if weight is None else sh.ExpSum(weights=[weight], decays=[kernel_decay])
    return sh.Model(immigration=sh.ShotNoise(rate=rate, kernel=burst, **options), kernel=kernel)


def typed(rates, weights, decays):
    immigration = sh.MultiPoisson(types=tuple("abcdef"[: len(rates)]), rates=rates)
    return sh.Model(immigration=immigration, kernel=sh.MultiExpSum(weights=weights, decays=decays))


FAMILIES = {
    "hawkes": hawkes(0.5, [0.4, 0.2], [2.0, 50.0]),
    "poisson": sh.Model(immigration=sh.Poisson(rate=0.7)),
    "typed": typed([0.5, 0.2], [[0.3, 0.1], [0.2, 0.4]], [3.0]),
    "pairs": typed([0.5, 0.2], [[0.3, 0.1], [0.2, 0.4]], [[3.0, 1.0], [9.0, 2.0]]),
    "marked": sh.Model(
        immigration=sh.Poisson(rate=1.0),
        kernel=sh.ExpSum(weights=[0.5], decays=[2.0]),
        impact=sh.Impact(form="power", coefficient=1.0, marks=[1, 2, 6]),
    ),
    "renewal": renewal("weibull", 0.6, 1.0),
    "arma": shot_noise(0.2, 3.0, 0.7, 0.3, 8.0),
}
"""One model of each kind that online EM learns."""

_CYCLE = sh.PeriodicRate(period=50, rates=[0.8, 0.2])
PERIODIC = {
    "periodic": hawkes(1.0, [0.4], [2.0]).model_copy(
        update={"immigration": sh.Poisson(rate=_CYCLE)}
    ),
    "typed periodic": typed([_CYCLE, _CYCLE], [[0.3, 0.1], [0.2, 0.4]], [3.0]),
}


def simulated(model, count, seed=1):
    """So many events, as the keyword arguments of `update_many`."""
    events = sh.simulate(model, end=(1.5 * count + 500) / model.mean_rate, seed=seed)
    if isinstance(events, np.ndarray):
        events = {"times": events}
    else:
        types = None if events.codes is None else np.array(events.type_names)[events.codes]
        events = {"times": events.times, "types": types, "marks": events.marks}
    assert len(events["times"]) >= count
    return {name: values[:count] for name, values in events.items() if values is not None}


def hurried(events, first=0, last=None, factor=4):
    """The same events, with the gaps before some of them so many times shorter."""
    gaps = np.diff(events["times"], prepend=0.0)
    gaps[first:last] /= factor
    return events | {"times": np.cumsum(gaps)}


def cut(events, first, last=None):
    return {name: values[first:last] for name, values in events.items()}


def arrivals_of(events, model, slots=None):
    """The events as a bank takes them; with slots, dealt out among keys."""
    times = np.asarray(events["times"], float)
    slots = np.zeros(len(times), np.int64) if slots is None else slots
    gaps = np.empty(len(times))
    for slot in np.unique(slots):
        gaps[slots == slot] = np.diff(times[slots == slot], prepend=times[slots == slot][0])
    codes = np.array([*map(model.types.index, events["types"])]) if "types" in events else None
    return slots, Arrivals(gaps, times, codes, events.get("marks"))


class Run:
    """A bank, with the layers above it and the fields of its records."""

    def __init__(self, model, learn, emit="default,log_score", *, horizon=1.0, **options):
        options = {"forecast": "model"} | options  # It is the bank's counts that are tested.
        setup = Setup(model, Options(learn=learn, emit=emit, horizon=horizon, **options))
        self.fields, self.layers = setup.fields, Stack(setup.run, str)
        self.refitting = setup.deployment.first.refitting(setup.live)
        self.bank = setup.deployment.first.bank(self.refitting)

    def take(self, slots, arrivals, sizes=None):
        """The records, from batches of these sizes in turn."""
        frames, at, sizes = [], 0, sizes or [len(slots)]
        while at < len(slots):
            rows = slice(at, at + sizes[len(frames) % len(sizes)])
            moments = moments_of(slots[rows], arrivals[rows])
            columns = self.fields.evaluate(
                len(moments), self.bank.take(slots[rows], arrivals[rows])
            )
            for layer in self.layers:
                layer.step(moments, columns)
            frames.append(self._frame(slots[rows], columns))
            at = rows.stop
        return pl.concat(frames)

    def look(self, slots, waits):
        """What the bank alone says after these silences."""
        steps = self.bank.look(slots := np.array(slots), np.array(waits, float))
        return self._frame(slots, self.fields.evaluate(len(slots), steps))

    def _frame(self, slots, columns):
        piece = RecordPiece(
            self.fields, columns.values, None, slots, pl.Series(slots), (), None, (), None
        )
        return piece.frame().drop("key", "seq", "time", "type", strict=False)


def moments_of(slots, arrivals):
    merged = np.zeros(len(slots), bool)
    return Moments(slots, arrivals.clock, arrivals.gaps, arrivals, merged, are_recorded=True)


def first_em_step(model, times, past_share, mean_gap):
    """The rate, weights and decays after one block, whose first event is history.

    The block's statistics are direct sums over pairs. They are averaged with those that the model
    itself expects of an event.
    """
    mu, w, b = model.immigration.rate, np.array(model.kernel.weights), np.array(model.kernel.decays)
    immigrants, children, delay = 0.0, np.zeros(len(w)), np.zeros(len(w))
    for i in range(1, len(times)):
        pulls = [(w * b * np.exp(-b * (times[i] - t)), times[i] - t) for t in times[:i]]
        intensity = mu + math.fsum(pull.sum() for pull, _ in pulls)
        immigrants += mu / intensity
        children += sum(pull for pull, _ in pulls) / intensity
        delay += sum(pull * lag for pull, lag in pulls) / intensity
    parents = sum(1 - np.exp(-b * (times[-1] - t)) for t in times)

    def average(past, block):
        return past_share * past + (1 - past_share) * block / (len(times) - 1)

    rate = average(mu * mean_gap, immigrants) / average(mean_gap, times[-1] - times[0])
    children = average(w, children)
    return rate, children / average(1.0, parents), children / average(w / b, delay)


UPSETS = ("constant gaps", "silence", "flood", "explosion")


def upset_feed(model, upset, flood, calm):
    """A feed with an upset between two calm stretches; and the second of those by itself."""
    gaps = {
        "constant gaps": lambda: np.full(5000, 0.5),
        "silence": lambda: np.array([7 * 86_400.0]),
        "flood": lambda: np.random.default_rng(1).exponential(1e-6, flood) + 1e-9,
        "explosion": lambda: np.diff(sh.simulate(hawkes(1.0, [1.3], [2.0]), end=14, seed=3)),
    }[upset]()
    before, after = simulated(model, 1000)["times"], simulated(model, calm, seed=2)["times"]
    return np.cumsum(np.r_[np.diff(before), gaps, np.diff(after)]), after
