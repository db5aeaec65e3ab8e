"""Slow, obvious twins of the backtest's counting, baselines and scores."""

import math
import statistics

LEVELS = (0.1, 0.5, 0.9, 0.99)


def came(events, key, time, horizon):
    """`events` are pairs of a key and a time."""
    return len({t for k, t in events if k == key and time < t <= time + horizon})


def came_in_bins(bins, time, horizon, width):
    """`bins` map times to counts. None if one is missing."""
    wanted = [time + width * k for k in range(1, round(horizon / width) + 1)]
    return sum(bins[t] for t in wanted) if all(t in bins for t in wanted) else None


def average_rate(events, key, time, half_life, prior):
    past = {t for k, t in events if k == key and t <= time}
    life = time - min(past) + prior
    watched = half_life / math.log(2) * (1 - 0.5 ** (life / half_life))
    return sum(0.5 ** ((time - t) / half_life) for t in past) / watched


def pinball(outcome, quantiles):
    return statistics.fmean(
        level * (outcome - quantile) if outcome > quantile else (1 - level) * (quantile - outcome)
        for level, quantile in zip(LEVELS, quantiles, strict=True)
    )


def score(outcomes, records):
    """The figures of a `Score`, from records of a mean and four quantiles. A null is 0."""
    records = [[value or 0 for value in record] for record in records]
    pairs = list(zip(outcomes, records, strict=True))
    mean = statistics.fmean
    return {
        "loss": mean(pinball(math.log1p(y), [math.log1p(q) for q in r[1:]]) for y, r in pairs),
        "loss_in_events": mean(pinball(y, r[1:]) for y, r in pairs),
        "bias": sum(r[0] for r in records) / sum(outcomes) - 1,
        "under_q10": mean(y < r[1] for y, r in pairs),
        "over_q90": mean(y > r[3] for y, r in pairs),
        "over_q99": mean(y > r[4] for y, r in pairs),
    }
