"""The errors that streamhawkes raises on purpose. Each message says what, where and the remedy."""

from collections.abc import Iterable


class StreamHawkesError(ValueError):
    """The base of every deliberate error; the command line shows these without a traceback."""


class InputError(StreamHawkesError):
    """Events or options that cannot be used as given."""


class ModelError(StreamHawkesError):
    """A model, or a model file, that cannot be used."""


class EventLimitError(StreamHawkesError, RuntimeError):
    """A simulation passed its limit on the number of events."""


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option that is not one of its choices, and list them."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(map(str, choices))}")


def counted(number: int, noun: str) -> str:
    """A number of things as a message gives it, such as "1 event" or "1,200 events"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """A user's text with its control characters escaped, so that showing it has no effect."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
