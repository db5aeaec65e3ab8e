"""A model for each key, and the folder that holds them."""

import logging
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import quote, unquote

from streamhawkes._base import ByPublicName, ModelError, Shown, check_writable, counted
from streamhawkes.model._clock import Clock
from streamhawkes.model._model import Model, load, require_model

_log = logging.getLogger(__name__)

Models: TypeAlias = Model | Mapping[Any, Model] | str | os.PathLike[str]
"""What can be deployed: a model, a model for each key, or the path of either."""

_DEFAULT, _WRITING = "default.model", "being-written"
_APPLE_DOUBLE = b"\x00\x05\x16\x07"
# A folder is taken to be whole once it has not changed for so long, and is watched so many times.
_QUIET_SECONDS, _MOST_WATCHES = 2.0, 30
_LONGEST, _ABRIDGED = 200, 160
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)

_ANY_TIME = Clock()


class Fleet(Mapping[str, Model], Shown):
    """A model for each key, and a default for all other keys.

    The models may differ in family and order. All have the same types and opening hours.

    Args:
        models: by key. Keys count as text, as those of events do; that of None is the default.

    >>> from streamhawkes import Poisson
    >>> busy, calm = (Model(immigration=Poisson(rate=rate)) for rate in (5.0, 0.1))
    >>> fleet = Fleet({"A": busy}, default=calm)
    >>> fleet.model_for("A").mean_rate, fleet.model_for("B").mean_rate
    (5.0, 0.1)
    """

    def __init__(self, models: Mapping[Any, Model], default: Model | None = None) -> None:
        if default is None:
            default = models.default if isinstance(models, Fleet) else models.get(None)
        self._default = None if default is None else require_model(default)
        self._models = {
            str(k): require_model(model) for k, model in models.items() if k is not None
        }
        named = [(f"key {key!r}", model) for key, model in self._models.items()]
        named += [("the default", self._default)] if self._default else []
        if not named:
            raise ModelError("a fleet needs a model for some key, or a default")
        self._types, first = named[0][1].types, named[0][1].clock or _ANY_TIME
        clocks = [model.clock or _ANY_TIME for _, model in named]
        holidays = tuple(sorted({day for clock in clocks for day in clock.holidays}))
        unit = next((clock.unit for clock in clocks if clock.unit), None)
        self._clock = first.model_copy(update={"holidays": holidays, "unit": unit})
        for (name, model), clock in zip(named, clocks, strict=True):
            if (hours := _hours_of(clock)) != _hours_of(first):
                raise ModelError(
                    f"the model of {name} has {hours}, and that of {named[0][0]} "
                    f"{_hours_of(first)}; give each market a fleet and a run of its own"
                )
            if model.types != self._types:
                raise ModelError(
                    f"the model of {name} has the types {list(model.types)}, and that of "
                    f"{named[0][0]} {list(self._types)}; give all the same types, in one order"
                )

    @property
    def default(self) -> Model | None:
        """The model of a key that has none of its own."""
        return self._default

    @property
    def types(self) -> tuple[str, ...]:
        """The types of event that all the models have."""
        return self._types

    @property
    def clock(self) -> Clock | None:
        """The unit and the opening hours that the models have, with the holidays of all."""
        return None if self._clock == Clock() else self._clock

    def mapped(self, change: Callable[[Model], Model]) -> "Fleet":
        """The fleet with each of its models changed."""
        models = {key: change(model) for key, model in self._models.items()}
        return Fleet(models, self._default and change(self._default))

    def model_for(self, key: str | None) -> Model | None:
        """A key's own model, or else the default."""
        return self._default if key is None else self.get(key, self._default)

    def __getitem__(self, key: str) -> Model:
        if key not in self._models and isinstance(key, str) and len(key) > _LONGEST // 12:
            # A file's name holds only the start of a long key, and its hash.
            key = _stem(key) if len(quote(key, safe="")) > _LONGEST else key
        return self._models[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self._default == getattr(other, "default", None)

    def __repr__(self) -> str:
        return (
            f"<Fleet of {counted(len(self), 'key')}, {'and a' if self._default else 'no'} default>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ByPublicName("streamhawkes:Fleet"), (self._models, self._default)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a model file for each key, and the default. Other keys' files stay as they are."""
        folder = Path(folder)
        check_writable(folder, folder=True)
        if folder.exists() and not folder.is_dir():
            raise ModelError(f"{folder} is a file, and each key's model has its own; give a folder")
        folder.mkdir(exist_ok=True)
        there = {path: _key_of(path.name.removesuffix(".json")) for path in _files(folder)}
        stems = {key: key if _is_abridged(key) else _stem(key) for key in self._models}
        known = {key if _is_abridged(key) else _stem(key) for key in there.values()}
        alike = Counter(stem.lower() for stem in known | set(stems.values()))
        (folder / _WRITING).touch()
        written = set()
        for key, stem in stems.items():
            if _DEVICE.match(stem):
                stem = f"%{ord(stem[0]):02X}{stem[1:]}"
            if alike[stems[key].lower()] > 1:
                stem = f"{stem}+{_hash(stems[key])}"
            written.add(path := folder / f"{stem}.json")
            self._models[key].save(path)
        mine = {*stems, *filter(_is_abridged, stems.values())}
        for path, key in there.items():
            if key in mine and path not in written:
                path.unlink()
        if self._default is not None:
            self._default.save(folder / _DEFAULT)
        (folder / _WRITING).unlink(missing_ok=True)
        if others := len(set(there.values()) - mine):
            _log.info("%s keeps the earlier models of %s", folder, counted(others, "other key"))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Fleet":
        """Read a folder that `save`, ``streamhawkes fit`` or ``streamhawkes run`` wrote.

        A link is followed once, and a folder that changes while it is read is refused.
        """
        folder, models = Path(folder), {}
        homes: dict[str, Path] = {}
        if not folder.is_dir():
            raise ModelError(f"{folder} is no folder; give one that holds a model for each key")
        folder = folder.resolve()
        with _unchanging(folder):
            for path in _files(folder):
                if (key := _key_of(path.name.removesuffix(".json"))) in models:
                    raise ModelError(f"{homes[key]} and {path} are both of key {key!r}; remove one")
                models[key], homes[key] = load(path), path
            default = load(folder / _DEFAULT) if (folder / _DEFAULT).exists() else None
        if not models and default is None:
            raise ModelError(f"the folder {folder} holds no model file; give one that does")
        return cls(models, default)


def as_fleet(models: Models) -> Fleet:
    """Whatever can be deployed, as a fleet. One model is a fleet's default."""
    if isinstance(models, str | os.PathLike):
        return Fleet.load(models) if Path(models).is_dir() else Fleet({}, load(models))
    if isinstance(models, Mapping):
        return models if isinstance(models, Fleet) else Fleet(models)
    return Fleet({}, require_model(models))


def models_in(fleet: Fleet | None) -> list[Model]:
    """The default, if there is one, and each key's model."""
    return [] if fleet is None else [*filter(None, [fleet.default]), *fleet.values()]


def as_settled_fleet(models: Models) -> Fleet:
    """The same, but a folder that has just changed is watched, as it may still be being copied."""
    if not (isinstance(models, str | os.PathLike) and (folder := Path(models).resolve()).is_dir()):
        return as_fleet(models)
    for _ in range(_MOST_WATCHES):
        before = _listing(folder)
        if all(entry.changed < time.time() - _QUIET_SECONDS for entry in before.values()):
            break
        time.sleep(_QUIET_SECONDS)
        if _listing(folder) == before:
            break
    with _unchanging(folder, since=before):
        return Fleet.load(folder)


def _hours_of(clock: Clock) -> str:
    return (
        f"the hours {clock.calendar or clock.hours or 'of all day'} in {clock.time_zone or 'UTC'}"
    )


def _files(folder: Path) -> list[Path]:
    found = (path for path in folder.iterdir() if path.name.endswith(".json"))
    return sorted((path for path in found if not _holds_attributes(path)), key=str)


def _holds_attributes(path: Path) -> bool:
    """macOS copies a file's attributes to one whose name begins with "._", as a key's may too."""
    return path.name.startswith("._") and path.read_bytes().startswith(_APPLE_DOUBLE)


class _Entry(NamedTuple):
    inode: int
    size: int
    changed: float


def _listing(folder: Path) -> dict[str, _Entry]:
    """What shows a change of the models' files, or of the drafts of a program that copies them."""
    entries = {}
    for path in list(os.scandir(folder)):
        if re.search(r"\.(json|model)\b", path.name) or path.name == _WRITING:
            with suppress(FileNotFoundError):
                status = path.stat()
                entries[path.name] = _Entry(status.st_ino, status.st_size, status.st_ctime)
    return entries


@contextmanager
def _unchanging(folder: Path, since: dict[str, _Entry] | None = None) -> Iterator[None]:
    """Refuse what is read in the block, unless it is all of one state of the folder."""
    before = _listing(folder) if since is None else since
    if _WRITING in before:
        raise ModelError(
            f"the folder {folder} is being written, or its writer was stopped; wait, write it "
            f"again, or remove its file {_WRITING} to take the old and new models as they are"
        )
    try:
        yield
    finally:
        if _listing(folder) != before:
            raise ModelError(
                f"the folder {folder} is being written, and changed while it was read; "
                "copy a fleet to a new folder, and move a link to it when it is whole"
            )


def _stem(key: str) -> str:
    """The key with percent escapes, so that no key leaves the folder; a long one is abridged."""
    stem = quote(key, safe="")
    return f"{stem[:_ABRIDGED]}+{_hash(stem)}" if len(stem) > _LONGEST else stem


def _key_of(stem: str) -> str:
    """The key of a file's name; that name itself if it is abridged."""
    start, _, tail = stem.rpartition("+")
    if tail == _hash(quote(unquote(start), safe="")):
        return unquote(start)
    return stem if _is_abridged(stem) else unquote(stem)


def _is_abridged(stem: str) -> bool:
    return re.fullmatch(rf"[\w%.~-]{{{_ABRIDGED}}}\+[0-9a-f]{{32}}", stem, re.ASCII) is not None


def _hash(stem: str) -> str:
    return sha256(stem.encode()).hexdigest()[:32]
