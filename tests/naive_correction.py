"""The correction from its definition, one event at a time, over the base's public state."""

import math

import numpy as np

import streamhawkes as sh


def corrected(model, seed=0, size=0.12):
    """The model with an arbitrary correction, which is far from none and does not explode."""
    rng, types, signals = np.random.default_rng(seed), len(model.types), 2 + bool(model.impact)
    width = 17 + 8 * signals + 4 * (signals - 2) + (10 * types + 1 if types else 0)
    weights = size * rng.standard_normal((6, width)) / 2
    # Features that grow in a burst hold the next event back, or the burst would feed on itself.
    weights[:, 1:15] = -np.abs(weights[:, 1:15]) / 2
    weights[:, 0] = size * np.array([-6, 3, -2, 2, -3, 1])
    correction = sh.Correction(
        edges=[0.05, 0.3, 0.7, 1.2, 2.5],
        centres=[-0.6, -1.0, 0.5][:signals],
        scales=[1.3, 1.8, 0.7][:signals],
        level=(-0.8, 0.9),
        weights=weights.tolist(),
        type_weights=(3 * size * rng.standard_normal((4 * bool(types), types, width))).tolist(),
    )
    return model.with_correction(correction)


def average(values, rate):
    return sum(rate * (1 - rate) ** age * value for age, value in enumerate(reversed(values)))


def features(level, signals, codes, types, times, excesses):
    """From each standardised signal's whole past, the past types, and the times in typical gaps."""
    x, gaps, ages = [1.0, level, (level**2 - 1) / 3 if codes else 0], [0, 0, *signals[1]], []
    if codes:
        ages = times[-1] - times
    for scale in 1024 / 4.0 ** np.arange(8):
        count = np.exp(-np.divide(ages, scale)).sum()
        usual = 1 - scale * math.expm1(-times[-1] / scale) if codes else 0
        x.append(np.clip(math.log(count / usual), -3, 3) if codes else 0)
    x += [gaps[-1] * gaps[-2] / 2, gaps[-1] * average(gaps, 0.1) / 2]
    x += [(gaps[-2] ** 2 - 1) / 2 if codes else 0, average([g * g - 1 for g in signals[1]], 0.1)]
    x += [0.5 ** len(codes), 0.9 ** len(codes)]
    for past in signals:
        x += [*[0, 0, 0, *past][:-4:-1], *(average(past, a) for a in (0.3, 0.1, 0.03, 0.01))]
        x.append((past[-1] ** 2 - 1) / 3 if past else 0)
    if len(signals) > 2:
        x += [[0, *excesses][-1], 5 * average(excesses, 0.1), 10 * average(excesses, 0.01)]
        x.append([0, *signals[2]][-1] * gaps[-1])
    if types:
        hot = [np.zeros(types)] * 2 + list(np.eye(types)[codes])
        x += [*hot[-1], *hot[-2], *average(hot, 0.3), *average(hot, 0.05)]
        x += [*hot[-1] * gaps[-1], *hot[-1] * gaps[-2], *hot[-1] * level]
        x += [*hot[-1] * (gaps[-1] ** 2 - 1) / 2]
        x += [*np.log1p(np.exp(-np.divide(ages, 30)) @ np.eye(types)[codes])]
        after = [n + 1 for n, code in enumerate(codes[:-1]) if code == codes[-1]]
        x += [*3 * np.sqrt(average([hot[0], *(hot[2 + n] for n in after)], 0.05))]
        x.append(average([signals[1][n] for n in after], 0.2))
    return np.array(x, float)


def scores(model, times, types=None, marks=None):
    """Each event's residual and log score, for distinct times after a start at 0."""
    own, base = model.correction, sh.track(model.base, 0)
    signals, codes, found = [[] for _ in own.centres], [], []
    bounds = np.r_[0, own.edges, math.inf]
    for n, time in enumerate(times):
        level = math.log(base.compensator(base.time + math.exp(own.centres[1])))
        level = np.clip((level - own.level[0]) / own.level[1], -3, 3) if n else 0
        past, excesses = np.divide(times[:n], math.exp(own.centres[1])), []
        if marks is not None:
            excesses = np.clip((np.log(marks[:n]) - own.centres[2]) / own.scales[2] - 2, 0, 3)
        x = features(level, signals, codes, len(model.types), past, excesses)
        r = base.compensator(time)
        factors = np.exp(np.array(own.weights) @ x)
        residual = factors @ (np.clip(r, bounds[:-1], bounds[1:]) - bounds[:-1])
        density = base.intensity(time) * factors[np.searchsorted(own.edges, r)]
        raw = [math.log(r), math.log(time - base.time), 0 if marks is None else math.log(marks[n])]
        for past, value, centre, scale in zip(signals, raw, own.centres, own.scales, strict=False):
            past.append(np.clip((value - centre) / scale, -3, 3))
        codes.append(0 if types is None else model.types.index(types[n]))
        if types is not None:
            knots, logs = np.linspace(-2.5, 2.5, 4), np.array(own.type_weights) @ x
            odds = np.exp([np.interp(signals[1][-1], knots, column) for column in logs.T])
            odds *= list(base.at(time).intensity_by_type().values())
            density *= odds[codes[-1]] / odds.sum()
        found.append((residual, math.log(density) - residual))
        base.update(time, None if types is None else types[n], None if marks is None else marks[n])
    return np.transpose(found)
