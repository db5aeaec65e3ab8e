"""Checks of the arguments that several linear methods take."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.events import Events, as_floats, check_order, recode


def finite_array(name: str, values: ArrayLike) -> Floats:
    """The values as a new array of floats; anything but finite numbers is refused."""
    try:
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers; give finite numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds {array[~np.isfinite(array)][0]}; give finite numbers")
    return array


def mark_classes(marks: Floats, count: int) -> tuple[str, ...]:
    """The names of at most so many classes with about equally many marks, from the smallest up.

    A name is the class's range, so a saved predictor still knows it.
    """
    edges = np.unique(np.quantile(marks, np.arange(1, count) / count, method="lower"))
    ends = [-math.inf, *edges[edges < marks.max()].tolist(), math.inf]
    if len(ends) == 2:
        raise InputError("nearly all marks are equal, so they make no classes; leave them out")
    return tuple(f"({low!r}, {high!r}]" for low, high in pairwise(ends))


def class_codes(marks: ArrayLike, names: Sequence[str]) -> Ints:
    """Each mark's place among the classes."""
    try:
        ends = [float(name.removesuffix("]").split(", ")[1]) for name in names]
    except (IndexError, ValueError):
        ends = []
    if not ends:
        raise InputError("this predictor was fitted without marks; leave `marks` out")
    return np.searchsorted(ends, finite_array("marks", marks))


def ordered_events(
    times: ArrayLike, types: ArrayLike | None, names: Sequence[str]
) -> tuple[Floats, Ints]:
    """Times that never go back, and each event's place among the names of the types."""
    array = as_floats(times, "times")
    check_order(array, allow_ties=True)
    if types is None and names and isinstance(times, Events):
        types = times.types
    if types is None and (len(names) <= 1 or len(array) == 0):
        return array, np.zeros(len(array), np.int64)
    if not names:
        raise InputError("types were given, but none are told apart here; leave `types` out")
    if types is None or np.shape(types) != array.shape:
        raise InputError(f"types must give one of {', '.join(names)} for each of the times")
    labels, codes = np.unique(np.asarray(types).astype(str), return_inverse=True)
    if unknown := [label for label in labels.tolist() if label not in names]:
        raise InputError(f"unknown type {unknown[0]!r}; the types are {', '.join(names)}")
    return array, recode(codes, labels.tolist(), names)
