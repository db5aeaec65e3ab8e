"""The options of `run`: for learning and alerts, and for a messy feed and a killed process."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from streamhawkes._base import InputError
from streamhawkes.cli._flags import errors_as_flags
from streamhawkes.cli.options._shared import option

_SETTINGS = {
    "online": {"half_life": "half_life", "order": "order"},
    "window": {
        "window": "size",
        "refit_every": "every",
        "refit_interval": "interval",
        "refit_delay": "delay",
        "refit_on_drift": "drift",
        "refit_method": "method",
        "refit_timeout": "timeout",
        "refit_workers": "workers",
        "order": "order",
    },
}
"""For each learner, its options and the settings that they stand for."""

_option = partial(option, "Learning and alerts")
_watch = partial(option, "Incidents")
_feed = partial(option, "A messy feed")
_service = partial(option, "Operations")


@dataclass(frozen=True)
class Learning:
    """How the model follows the feed."""

    learn: Annotated[
        str | None, _option("HOW", "off, online or window. With no model, online is the default.")
    ] = None
    half_life: Annotated[
        float | None, _option("N", "Online: the memory in events, 2000 by default; inf for all.")
    ] = None
    window: Annotated[int | None, _option("N", "The events to refit on, 5000 by default.")] = None
    refit_every: Annotated[
        int | None, _option("N", "The events between refits, a fifth of the window by default.")
    ] = None
    refit_interval: Annotated[float | None, _option("DT", "The time between refits.")] = None
    refit_delay: Annotated[
        int | None, _option("N", "On a file: the events before a refit is swapped in.")
    ] = None
    refit_on_drift: Annotated[
        bool, _option(None, "Refit early when the residuals drift.", "--refit-on-drift")
    ] = False
    refit_method: Annotated[str | None, _option("M", "mle, em or complete-em.")] = None
    refit_timeout: Annotated[
        float | None, _option("S", "On a live feed: abandon a refit after so many seconds.")
    ] = None
    refit_workers: Annotated[
        int | None, _option("N", "On a live feed: the processes that refit.")
    ] = None
    order: Annotated[
        int | None, _option("P", "With no model: the exponentials to learn, 2 by default.")
    ] = None
    save_model: Annotated[
        Path | None, _option("PATH", "Save what was learnt: a file, or with keys a folder.")
    ] = None
    alert_rate: Annotated[
        float | None, _option("P", "Flag bursts and silences, with this share of false alarms.")
    ] = None

    def keywords(self, context: Any, *, has_model: bool) -> dict[str, Any]:
        values = {name: getattr(self, name) for names in _SETTINGS.values() for name in names}
        given = {
            k: value for k, value in values.items() if value is not None and value is not False
        }
        if not given:
            return {"learn": self.learn, "alert_rate": self.alert_rate}
        from streamhawkes.learn import OnlineLearning, WindowLearning

        learner = self.learn or ("off" if has_model else "online")
        flags = {name: f"--{name.replace('_', '-')}" for name in values}
        for name in given:
            if name not in _SETTINGS.get(learner, ()):
                home = next(home for home, names in _SETTINGS.items() if name in names)
                raise InputError(f"{flags[name]} goes with --learn {home}; add that")
        settings = {_SETTINGS[learner][name]: value for name, value in given.items()}
        if settings.get("half_life") == math.inf:
            settings["half_life"] = None
        kind = OnlineLearning if learner == "online" else WindowLearning
        with errors_as_flags(
            context, {setting: flags[name] for name, setting in _SETTINGS[learner].items()}
        ):
            return {"learn": kind(**settings), "alert_rate": self.alert_rate}


@dataclass(frozen=True)
class Watching:
    """How to watch for incidents."""

    incidents: Annotated[
        str | None, _watch("SINK", "Write a line as each incident opens and closes.")
    ] = None
    false_alarms: Annotated[
        str | None, _watch("N/DT", "The false incidents that a key may have; 1/30d.")
    ] = None
    maintenance: Annotated[
        list[str] | None, _watch("[KEY@]START/END", "No incidents or learning then. Repeatable.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class Service:
    """How to keep running. An option that is not given is left to the library."""

    follow: Annotated[bool, _feed(None, "Tail the file, through rotation.", "--follow")] = False
    lateness: Annotated[float | None, _feed("DT", "Reorder events that are up to so late.")] = None
    reorder_limit: Annotated[int | None, _feed("N", "Hold at most so many; 100,000.")] = None
    max_jump: Annotated[float | None, _feed("DT", "Doubt a time that is further ahead.")] = None
    dead_letter: Annotated[str | None, _feed("SINK", "Where unusable events go.")] = None
    idle: Annotated[float | None, _feed("DT", "Forget a key after so long a silence.")] = None
    max_keys: Annotated[int | None, _feed("N", "The most keys at once; 1,000,000.")] = None
    checkpoint: Annotated[str | None, _service("DIR", "Keep the state here, and resume.")] = None
    checkpoint_interval: Annotated[
        float | None, _service("SECONDS", "Between checkpoints or Kafka commits; 1.")
    ] = None
    metrics: Annotated[str | None, _service("[HOST:]PORT", "Serve only Prometheus metrics.")] = None
    serve: Annotated[
        str | None, _service("[HOST:]PORT", "Serve a live page, a JSON API and the metrics.")
    ] = None
    serve_token: Annotated[
        str | None, _service("SECRET", "What clients must send; needed beyond loopback.")
    ] = None
    gauges: Annotated[
        str | None, _service("KEY,KEY", "Add these keys' forecasts to the metrics.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}
