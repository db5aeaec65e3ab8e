"""A guess at which columns make up the time, and how likely it is before the rows are read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from streamhawkes.io.columns._evidence import Scorer
from streamhawkes.io.columns._parts import Parts


@dataclass(frozen=True)
class Candidate:
    """One set of columns that may hold the time.

    Attributes:
        parts: each column's role, and its index.
        prior: its score before any rows are read, on the scale of a log-likelihood.
        scorers: each looks at the rows as this candidate reads them, and adds to the score.
        meaning: the word of `time_format` by which a user asks for it.
        options: the other keywords by which a user asks for it.
        doubtful: whether it is never chosen unasked. If it scores well, the user has to choose.
        strict: whether it is given up at once if more than a few rows do not fit.
        left_out: a column that looks like a part of the time but is not used, to warn of.
    """

    parts: Parts
    prior: float = 0.0
    scorers: tuple[Scorer, ...] = ()
    meaning: str | None = None
    options: Mapping[str, str] = field(default_factory=dict)
    doubtful: bool = False
    strict: bool = False
    left_out: int | None = None

    @property
    def columns(self) -> list[int]:
        return [index for _, index in self.parts]

    def plus(self, parts: Parts = (), *, prior: float = 0.0, scorer: Scorer | None = None) -> Self:
        """The candidate with more parts, with this added to its prior, or with one more scorer."""
        scorers = self.scorers if scorer is None else (*self.scorers, scorer)
        return replace(self, parts=self.parts + parts, prior=self.prior + prior, scorers=scorers)
