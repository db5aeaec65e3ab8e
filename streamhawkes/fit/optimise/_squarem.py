"""EM, accelerated by SQUAREM (Varadhan and Roland, 2008)."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats

Step: TypeAlias = Callable[[Floats], tuple[float, Floats]]
"""The objective at a point, and the point that one EM step leads to."""


def accelerate(
    step: Step,
    point: Floats,
    bounds: tuple[Floats, Floats],
    cycles: int,
    tolerance: float,
    monotone: bool = True,
) -> tuple[Floats, list[float]]:
    """The point at which a cycle gains less than the tolerance, and the objective on the way there.

    A cycle takes two steps, leaps along the curve through them and steps once more. The leap is
    dropped if it does worse than the plain steps, so the objective never falls. For steps that
    climb no objective, `monotone` is false: then a leap must shorten the step, and the tolerance is
    on the step's length.
    """
    value, first = step(point)
    trace, longest, quiet = [value], 2.0, 0
    for _ in range(cycles if math.isfinite(value) else 0):
        first_value, second = step(first)
        slope, curve = first - point, second - 2 * first + point
        length = min(math.sqrt((slope @ slope) / (curve @ curve + 1e-300)), longest)
        reached, reached_value, following = first, first_value, second
        if length > 1:
            leap_value, landed = step(
                np.clip(point + length * (2 * slope + length * curve), *bounds)
            )
            landed_value, onward = (
                step(landed) if math.isfinite(leap_value) else (-math.inf, landed)
            )
            better = landed_value >= first_value
            if not monotone and math.isfinite(landed_value):
                better = bool(np.linalg.norm(onward - landed) <= 3 * np.linalg.norm(second - first))
            if better:
                reached, reached_value, following = landed, landed_value, onward
            longest = (
                max(2.0, length / 4) if not better else longest * (4 if length == longest else 1)
            )
        if monotone and not reached_value >= value:
            break
        change = reached_value - value if monotone else np.abs(reached - point).max(initial=0)
        point, value, first = reached, reached_value, following
        trace.append(value)
        # One small gain may only be a leap that was dropped.
        quiet = quiet + 1 if change < tolerance else 0
        if quiet == 3:
            break
    return point, trace
