"""What is known of each key of a fleet, after a fit or a check."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeAlias

import numpy as np

from streamhawkes._base import InputError, Shown, StreamHawkesError, counted, printable
from streamhawkes.events import Window
from streamhawkes.filters import of_window
from streamhawkes.fit.inference import TEST_LEVEL, FitResult, assess, jsonable
from streamhawkes.model import Fleet, Model, exponentials, family_of

ByKey: TypeAlias = dict[str, list[Window]]

_ROWS_SHOWN, _LEAST_TESTED = 50, 20
_REJECTED = "its residuals reject the model"


@dataclass(frozen=True, kw_only=True)
class KeyResult:
    """One key's model, and how it does on that key's events.

    Attributes:
        events: how many there were, after ties.
        source: after a fit ``"alone"``, ``"borrowed"`` or ``"default"``; after a check ``"own"``,
            ``"default"`` or ``"none"``.
        family: the model's.
        mean_rate, branching_ratio: the model's.
        half_life: that of its excitation; with several decays, of their geometric mean.
        gain: nats a scored event over the Poisson process at the key's own rate.
        ks_p_value: that of the residuals, if there are at least 20.
        odd: the ways in which the key stands out from the others.
        notes: the warnings of its fit, or why it has the default.
        fit: the whole result, if the key was fitted alone.
    """

    events: int
    source: str
    family: str = ""
    mean_rate: float = math.nan
    branching_ratio: float = math.nan
    half_life: float = math.nan
    gain: float = math.nan
    ks_p_value: float = math.nan
    odd: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    fit: FitResult | None = field(default=None, repr=False)

    @property
    def rejected(self) -> bool:
        """Whether its residuals reject the model, allowing for the number of keys tested."""
        return _REJECTED in self.odd


def key_result(
    model: Model,
    windows: list[Window],
    source: str,
    notes: Iterable[str],
    fit: FitResult | None = None,
) -> KeyResult:
    """A model's figures on one key's events."""
    weights, decays = exponentials(model)
    speed = np.exp(np.average(np.log(decays), weights=weights)) if weights.any() else math.nan
    scored, notes, gain, p_value = sum(len(w.scored) for w in windows), [*notes], math.nan, math.nan
    try:
        if scored >= _LEAST_TESTED:
            tested = assess(model, windows, lags=None, held=None)
            gain, p_value = tested.gain, tested.ks_p_value
        elif scored and not model.types:
            value = math.fsum(of_window(model, window) for window in windows)
            gain = value / scored - math.log(scored / sum(w.duration for w in windows)) + 1
    except StreamHawkesError as error:
        notes.append(str(error))
    return KeyResult(
        events=sum(len(window.times) for window in windows),
        source=source,
        family=family_of(model.immigration),
        mean_rate=model.mean_rate,
        branching_ratio=model.branching_ratio,
        half_life=math.log(2) / float(speed),
        gain=gain,
        ks_p_value=p_value,
        notes=tuple(dict.fromkeys(notes)),
        fit=fit,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class FleetCheck(Shown):
    """How well a fleet's models describe each key's events.

    Attributes:
        models: the fleet, which a pipeline takes and `Fleet.save` writes.
        keys: the figures of each key.
        warnings: what a user should know before deploying it.
    """

    models: Fleet
    keys: dict[str, KeyResult] = field(repr=False)
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, models: Fleet, keys: Mapping[str, KeyResult]) -> Self:
        """From the keys' figures, among which it finds the odd ones."""
        odd: dict[str, list[str]] = {key: [] for key in keys}
        for key, reason in _oddities(keys):
            odd[key].append(reason)
        marked = {key: replace(row, odd=tuple(odd[key])) for key, row in keys.items()}
        noted = [key for key, row in keys.items() if row.notes]
        warnings = [f"key {key!r}: {keys[key].notes[0]}" for key in noted[:5]]
        warnings += [f"{len(noted) - 5:,} more keys have notes"] * (len(noted) > 5)
        return cls(models=models, keys=marked, warnings=tuple(warnings))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.headline()}; {counted(len(self.warnings), 'warning')}>"
        )

    @property
    def events(self) -> int:
        """How many there were, after ties."""
        return sum(row.events for row in self.keys.values())

    def ranked(self) -> list[tuple[str, KeyResult]]:
        """The keys that need a look first, and then from the busiest down."""
        return sorted(self.keys.items(), key=lambda p: (not (p[1].odd or p[1].notes), -p[1].events))

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values."""
        names = [column.name for column in fields(KeyResult) if column.repr]
        keys = {key: {name: getattr(row, name) for name in names} for key, row in self.keys.items()}
        return dict(jsonable({"events": self.events, "keys": keys, "warnings": self.warnings}))

    def headline(self) -> str:
        """The keys by where their models come from."""
        sources = Counter(row.source for row in self.keys.values())
        parts = ", ".join(f"{count:,} {_SOURCES[name]}" for name, count in sources.most_common())
        return f"{counted(len(self.keys), 'key')} with {counted(self.events, 'event')}: {parts}"

    def summary(self) -> str:
        """A table of the keys, for reading. It has at most 50; `to_dict` has all."""
        rows = [["key", "events", "model", "family", *FIGURES.values(), ""]]
        for key, result in self.ranked()[:_ROWS_SHOWN]:
            name = printable(key if len(key) <= 32 else f"{key[:29]}...")
            said = printable(
                "; ".join([*result.odd, *(note.split(";")[0] for note in result.notes)])
            )
            rows.append(
                [
                    name,
                    f"{result.events:,}",
                    result.source,
                    result.family,
                    *figures_of(result),
                    said,
                ]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        sides = "<><<" + ">" * len(FIGURES) + "<"
        lines = ["  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in rows]
        if (more := len(self.keys) - _ROWS_SHOWN) > 0:
            lines.append(f"and {counted(more, 'more key')}")
        return "\n".join([self.headline(), "", *lines])


class FleetResult(FleetCheck):
    """A model for each key and a default for others, with the figures of `FleetCheck`."""


FIGURES = {
    "mean_rate": "rate",
    "branching_ratio": "branching",
    "half_life": "half-life",
    "gain": "gain",
    "ks_p_value": "KS p",
}
_SOURCES = {
    "alone": "fitted alone",
    "borrowed": "with help from the others",
    "default": "with the default model",
    "own": "with a model of their own",
    "none": "without a model",
}


def figures_of(key: KeyResult) -> list[str]:
    """The key's `FIGURES`, for a table."""
    return ["" if math.isnan(value := getattr(key, name)) else f"{value:.3g}" for name in FIGURES]


def checked_keys(models: Fleet, keys: ByKey, faults: Mapping[str, str]) -> FleetCheck:
    """Test each key's model on its windows; `faults` says why a key has none."""
    rows = {}
    for key, windows in keys.items():
        notes = [faults[key]] if key in faults else []
        if (model := models.model_for(key)) is None:
            events, notes = sum(len(window.times) for window in windows), ["it has no model"]
            rows[key] = KeyResult(events=events, source="none", notes=tuple(notes))
        else:
            rows[key] = key_result(model, windows, "own" if key in models else "default", notes)
    if all(math.isnan(row.gain) for row in rows.values()):
        reason = next((row.notes[0] for row in rows.values() if row.notes), "too few events")
        raise InputError(f"none of the {counted(len(rows), 'key')} can be checked: {reason}")
    return FleetCheck.of(models, rows)


def _oddities(keys: Mapping[str, KeyResult]) -> Iterator[tuple[str, str]]:
    tested = sum(row.ks_p_value >= 0 for row in keys.values())
    for key, row in keys.items():
        if row.ks_p_value * tested < TEST_LEVEL:
            yield key, _REJECTED
    excited = {key: row for key, row in keys.items() if row.branching_ratio > 0.05}
    for words, least, values in (
        (("less", "more"), 0.05, {key: row.branching_ratio for key, row in keys.items()}),
        (("faster", "slower"), 0.4, {key: math.log(row.half_life) for key, row in excited.items()}),
    ):
        known = np.array([value for value in values.values() if math.isfinite(value)])
        if len(known) >= 5:
            middle = float(np.median(known))
            spread = max(1.48 * float(np.median(np.abs(known - middle))), least)
            kind = "self-excited" if words[0] == "less" else "to forget"
            for key, value in values.items():
                if abs(value - middle) > 3.5 * spread:
                    yield key, f"{words[value > middle]} {kind} than most"
