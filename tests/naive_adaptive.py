"""Slow, obvious twins of the adaptive forecast's recursions."""

import numpy as np


def decayed(times, now, spans):
    """The events up to `now`, and the time since the first, under each exponential weight."""
    ages = now - times[times <= now]
    observed = np.exp(-ages[:, None] / spans).sum(axis=0)
    return observed, spans * -np.expm1(-ages[0] / spans)


def busy_hours(hourly, start, length, points=200_000):
    """The integral of a week's profile, which starts on Monday, by the midpoint rule."""
    times = start + (np.arange(points) + 0.5) * length / points
    hours = (np.floor(times).astype(int) + 3 * 24) % 168
    slopes = np.clip((np.roll(hourly, -1) - np.roll(hourly, 1)) / 2, -hourly, hourly)
    return (hourly[hours] + slopes[hours] * (times % 1 - 0.5)).mean() * length


def kalman_step(weights, covariance, features, error, variance):
    """In the information form, which the recursion does not use."""
    covariance = np.linalg.inv(np.linalg.inv(covariance) + np.outer(features, features) / variance)
    return weights + covariance @ features * error / variance, covariance


def shrunk_factors(observed, flat, noise):
    """All days, then working days and the weekend, then each weekday."""
    factors, before = np.ones_like(observed), 0
    for groups in ([range(7)], [range(5), [5, 6]], [[day] for day in range(7)]):
        came = np.array([observed[list(days)].sum(axis=0) for days in groups])
        due = np.array([(flat * factors)[list(days)].sum(axis=0) for days in groups])
        share = 1 - before / len(groups)
        free = came.size * share
        excess = ((came - due) ** 2 / due).sum() - noise * (free + free**0.5)
        if excess > 0:
            prior = noise * due.sum() * share / excess
            for days, ratios in zip(groups, (came + prior) / (due + prior), strict=True):
                factors[list(days)] *= ratios
        before = len(groups)
    return factors


def outcomes(times, moments, horizon, amounts=None):
    """The total within the horizon after each moment."""
    totals = np.r_[0, np.cumsum(np.ones(len(times)) if amounts is None else amounts)]
    ends, starts = (np.searchsorted(times, at, "right") for at in (moments + horizon, moments))
    return totals[ends] - totals[starts]


def pinball(outcomes, quantiles, levels):
    errors, levels = outcomes[:, None] - quantiles, np.asarray(levels)
    return np.maximum(levels * errors, (levels - 1) * errors).mean()
