"""How an event's observed mark scales its offspring."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from streamhawkes._base import Floats
from streamhawkes.model._base import Finite, Parameters, Positive


class Impact(Parameters):
    """An event with mark m has g(m) times the kernel's offspring, and g averages 1.

    Marks are independent of the past and of the type. Their law scales g, and future events draw
    from it.

    Attributes:
        form: g is proportional to 1 + c m (``"linear"``), m^c (``"power"``) or exp(c m)
            (``"exponential"``).
        coefficient: c.
        marks: the values that the marks' law takes.
        frequencies: how often it takes each, in proportion; by default equally often.

    >>> Impact(form="power", coefficient=1, marks=[1, 3])([1, 4]).round(9).tolist()
    [0.5, 2.0]
    """

    form: Literal["linear", "power", "exponential"]
    coefficient: Finite
    marks: Annotated[tuple[Finite, ...], Field(min_length=1, repr=False)]
    frequencies: Annotated[tuple[Positive, ...] | None, Field(repr=False)] = None

    @model_validator(mode="after")
    def _defined(self) -> Self:
        if self.frequencies is not None and len(self.frequencies) != len(self.marks):
            raise ValueError("needs one frequency for each mark")
        if self.form == "linear" and self.coefficient < 0:
            raise ValueError("a linear impact's coefficient must not be negative")
        if not np.isfinite(self(self.marks)).all():
            raise ValueError(f"a {self.form} impact needs {self.domain}")
        return self

    @property
    def domain(self) -> str:
        """The marks for which the impact is defined, in words."""
        words = {"linear": "marks of 0 or more", "power": "positive marks"}
        return words.get(self.form, "finite marks of a moderate size")

    @property
    def probabilities(self) -> Floats:
        """The probability of each of `marks`."""
        frequencies = np.array(self.frequencies or [1.0] * len(self.marks))
        return np.asarray(frequencies / math.fsum(frequencies))

    def __call__(self, marks: ArrayLike) -> Floats:
        """g at these marks; NaN outside its domain."""
        known = self._logs(np.array(self.marks))
        peak = known.max()
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.probabilities @ np.exp(known - peak)
            return np.asarray(np.exp(self._logs(np.asarray(marks, dtype=float)) - peak) / mean)

    def _logs(self, marks: Floats) -> Floats:
        marks = np.where(np.isfinite(marks), marks, np.nan)
        if self.form == "linear":
            return np.log1p(self.coefficient * np.where(marks >= 0, marks, np.nan))
        if self.form == "power":
            return self.coefficient * np.log(np.where(marks > 0, marks, np.nan))
        return self.coefficient * marks
