"""``run --save-model``: checked when the run starts, and written when it ends."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from streamhawkes._base import InputError, check_writable, counted
from streamhawkes.cli._logs import write_line
from streamhawkes.cli._paths import Paths, check_distinct, each_of, is_same
from streamhawkes.cli._terminal import note, progress

if TYPE_CHECKING:
    from streamhawkes.model import Model
    from streamhawkes.stream import WatchedPipeline

_FLAG = "--save-model"


class Saving:
    """Where a run's models go: a file, or with keys a folder that has a file for each."""

    def __init__(self, path: Path, *, keyed: bool) -> None:
        self._path, self._keyed = path, keyed

    def check(self, inputs: Paths, outputs: Paths) -> None:
        """Refuse a path that cannot be written, or that would replace another of the run's."""
        path, others = self._path, {**inputs, **outputs}
        del others["--model"]
        check_distinct({"SOURCE": inputs["SOURCE"]}, {**outputs, _FLAG: path})
        if self._keyed and path.exists() and not path.is_dir():
            raise InputError(
                f"{_FLAG} {path} is a file, and with --key each key's model has its own; "
                "give a folder"
            )
        check_writable(path, _FLAG, folder=self._keyed)
        for flag, other in each_of(others):
            if self._may_replace(other):
                raise InputError(
                    f"{_FLAG} {path} holds {flag} {other}, which a key's model could replace; "
                    "give a folder of its own"
                )

    def save(self, pipeline: "WatchedPipeline", *, stopped: bool) -> None:
        """Write the models. A run that was told to stop does not wait for its refits."""
        owed, path = pipeline.refits_owed(), self._path
        if owed and stopped:
            write_line(
                logging.WARNING,
                f"{counted(len(owed), 'refit')} had not finished, so what is saved is "
                "older, and may be the starting model; stop later, or run on a file by its name",
            )
        elif owed:
            with progress(f"finishing {counted(len(owed), 'refit')}"):
                for finish in owed:
                    finish()
        models = pipeline.models()
        if not models:
            note(f"too few events came to learn a model, so {path} was not written")
        elif self._keyed:
            from streamhawkes.model import Fleet

            # Keys that have had no event keep the models that the run was given.
            given = pipeline.figures.setup.deployment.fleet
            learnt = {key or "": model for key, model in models.items()}
            default = (given.default if given is not None else None) or _typical([*learnt.values()])
            Fleet({**(given or {}), **learnt}, default).save(path)
            note(f"saved the {'model' if len(models) == 1 else 'models'} of "
                 f"{counted(len(models), 'key')} in {path}")  # fmt: skip
        else:
            for partition, model in models.items():
                file = path if partition is None else path.with_stem(f"{path.stem}.{partition}")
                model.save(file)
                note(f"saved the model{f' of partition {partition}' * bool(partition)} in {file}")

    def _may_replace(self, target: str | Path | None) -> bool:
        if not self._keyed or target is None:
            return is_same(target, self._path)
        path = Path(target).expanduser().resolve()
        return path.suffix == ".json" and is_same(path.parent, self._path)


def _typical(models: list["Model"]) -> "Model":
    """For new keys: of the half nearest the median branching ratio, that of the median rate."""
    ranked = sorted(models, key=lambda model: model.branching_ratio)
    middle = ranked[len(ranked) // 4 : len(ranked) - len(ranked) // 4]
    return sorted(middle, key=lambda model: model.mean_rate)[(len(middle) - 1) // 2]
