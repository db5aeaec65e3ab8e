"""A model, and its file."""

import json
import logging
import math
import os
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from streamhawkes._base import Floats, ModelError, Shown, atomic_write
from streamhawkes.model._base import Parameters, Positive
from streamhawkes.model._clock import Clock
from streamhawkes.model._correction import Correction
from streamhawkes.model._effects import Effect
from streamhawkes.model._impact import Impact
from streamhawkes.model._kernels import DelayedExpSum, ExpSum, Kernel, MultiExpSum, terms_of
from streamhawkes.model._predictor import LinearPredictor
from streamhawkes.model._rates import mean_of
from streamhawkes.model.laws import Immigration, MultiPoisson, Poisson, ShotNoise

_log = logging.getLogger(__name__)

_FORMAT = 3
_SINCE_FORMAT_2 = {"clock", "rows_per_event", "correction"}
_REMEDY = "correct it, or fit the model and save it again"


class Model(Parameters, Shown):
    """Immigration, which arrives from outside, and a kernel, by which events breed events.

    Attributes:
        immigration: `Poisson`, `Renewal` or `ShotNoise`; `MultiPoisson` for several types.
        kernel: the self-excitation, if there is any.
        impact: how observed marks scale the kernel, if the events have marks.
        linear: a fitted linear predictor, which then gives a pipeline's `linear_count`.
        clock: the time unit and the opening hours, where they are known.
        rows_per_event: how many rows of the input one event stood for, if ties were merged.
        correction: a layer that bends the law of the next event. The branching ratio, the mean rate
            and forecasts of counts stay those of the `base`.
        effects: how covariates scale the immigrants' rate. That rate, and the mean rate, are then
            those with each covariate at its centre.

    >>> from streamhawkes import ExpSum, Poisson
    >>> model = Model(immigration=Poisson(rate=0.5), kernel=ExpSum(weights=[0.75], decays=[2.0]))
    >>> model.mean_rate
    2.0
    """

    immigration: Annotated[Immigration, Field(discriminator="kind")]
    kernel: Annotated[Kernel | MultiExpSum | DelayedExpSum, Field(discriminator="kind")] | None = (
        None
    )
    impact: Impact | None = None
    linear: Annotated[LinearPredictor | None, Field(repr=False)] = None
    clock: Annotated[Clock | None, Field(repr=False)] = None
    rows_per_event: Annotated[Positive | None, Field(repr=False)] = None
    correction: Annotated[Correction | None, Field(repr=False)] = None
    effects: Annotated[tuple[Effect, ...], Field(repr=False)] = ()

    def __setstate__(self, state: dict[Any, Any]) -> None:
        state["__dict__"] = state["__dict__"] | {
            n: state["__dict__"].get(n) for n in sorted(_SINCE_FORMAT_2)
        }
        state["__dict__"].setdefault("effects", ())
        super().__setstate__(state)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.kernel.weights) if isinstance(self.kernel, MultiExpSum) else 0
        if self.kernel is not None and count != len(self.types):
            raise ValueError("a MultiExpSum goes with a MultiPoisson of as many types")
        if self.impact is not None and self.kernel is None:
            raise ValueError("an impact needs a kernel")
        if self.linear is not None and self.linear.types != self.types:
            raise ValueError("the linear predictor must have the model's types, in their order")
        if (correction := self.correction) is not None:
            if correction.type_count != len(self.types):
                raise ValueError("the correction must be for as many types as the model has")
            if len(correction.centres) != 2 + (self.impact is not None):
                raise ValueError("the correction has three signals with an impact, and else two")
        if self.effects:
            self._check_effects()
        return self

    def _check_effects(self) -> None:
        law = self.immigration
        if not (
            isinstance(law, Poisson | MultiPoisson) or (isinstance(law, ShotNoise) and law.observed)
        ):
            raise ValueError("effects go with Poisson immigrants, or observed ones of shot noise")
        if self.linear is not None:
            raise ValueError("effects do not go with a linear predictor")
        if len({effect.name for effect in self.effects}) < len(self.effects):
            raise ValueError("two effects have the same column and category")
        uses = {(e.column, e.category is None, e.half_life) for e in self.effects}
        if len(uses) > len({column for column, *_ in uses}):
            raise ValueError("a column holds numbers or categories, and not both")
        for effect in self.effects:
            if isinstance(each := effect.coefficient, tuple) and not 0 < len(each) == len(
                self.types
            ):
                raise ValueError(
                    f"the effect of {effect.name} needs one coefficient, or one a type"
                )

    def __repr_args__(self) -> Any:
        yield from super().__repr_args__()
        if self.correction is not None:
            yield "correction", self.correction
        if self.effects:
            yield "effects", self.effects

    @property
    def base(self) -> "Model":
        """The model without its correction."""
        return self if self.correction is None else self.model_copy(update={"correction": None})

    @property
    def types(self) -> tuple[str, ...]:
        """The names of the types of event; empty if the model does not tell types apart."""
        return self.immigration.types if isinstance(self.immigration, MultiPoisson) else ()

    @property
    def branching_ratio(self) -> float:
        """The mean number of children of an event. The process is stationary below 1."""
        return 0.0 if self.kernel is None else self.kernel.branching_ratio

    @property
    def mean_rate(self) -> float:
        """Events per time unit in the long run; infinite if the process is not stationary."""
        if self.branching_ratio >= 1:
            return math.inf
        if isinstance(self.immigration, MultiPoisson) and isinstance(self.kernel, MultiExpSum):
            breeding = np.eye(len(self.types)) - self.kernel.branching_matrix
            rates = [mean_of(rate) for rate in self.immigration.rates]
            return float(np.linalg.solve(breeding, rates).sum())
        return self.immigration.mean_rate / (1 - self.branching_ratio)

    @property
    def time_scale(self) -> float:
        """The mean gap between immigrants.

        Where there are none, or the process is not stationary, it is at most the geometric mean
        of the kernel's time constants.
        """
        rate = self.immigration.mean_rate
        gap = 1 / rate if rate else math.inf
        if self.branching_ratio == 0 or (rate and self.branching_ratio < 1):
            return gap
        weights, decays = components(self)
        return min(gap, math.exp(-np.average(np.log(decays), weights=weights)))

    def with_linear(self, predictor: LinearPredictor | None) -> "Model":
        """The model with a predictor from `fit_linear`, which is saved and deployed with it."""
        return Model.model_validate({**dict(self), "linear": predictor})

    def with_correction(self, correction: Correction | None) -> "Model":
        """The model under another correction."""
        return Model.model_validate({**dict(self), "correction": correction})

    def to_dict(self) -> dict[str, Any]:
        """The content of the model file, as plain values."""
        parts = self.model_dump(mode="json").items()
        content = {k: v for k, v in parts if v not in (None, []) or k == "kernel"}
        oldest = 3 if self.effects else 2 if content.keys() & _SINCE_FORMAT_2 else 1
        return {"format": oldest, **content}

    @classmethod
    def from_dict(cls, content: Any, *, name: str = "the model") -> "Model":
        """The model that `to_dict` described. Errors call it by `name`."""
        if not isinstance(content, dict) or "format" not in content:
            raise ModelError(f'{name} has no "format", so it is no streamhawkes model; {_REMEDY}')
        fields = dict(content)
        version = fields.pop("format")
        if type(version) is not int or not 1 <= version <= _FORMAT:
            raise ModelError(
                f"{name} has format {version!r}, and this release reads formats 1 to {_FORMAT}; "
                "upgrade streamhawkes"
            )
        if "kernel" not in fields:
            raise ModelError(f'{name} has no "kernel" (null means none); {_REMEDY}')
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise ModelError(f"{name}: {describe(error)}; {_REMEDY}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, atomically."""
        with atomic_write(path) as file:
            file.write(json.dumps(self.to_dict(), indent=2).encode() + b"\n")


def load(path: str | os.PathLike[str]) -> Model:
    """Read the model in a file that `Model.save` wrote. Any other file raises `ModelError`."""
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        if Path(path).is_dir():
            raise ModelError(f"{path} is a folder; give one model file, for all keys") from None
        raise ModelError(f"cannot read the model file {path}: {error.strerror}") from None
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise ModelError(f"{path} {place}: not valid JSON ({error.msg}); {_REMEDY}") from None
    except (ValueError, RecursionError):
        raise ModelError(f"{path} is not a model file in JSON; {_REMEDY}") from None
    return Model.from_dict(content, name=os.fspath(path))


def describe(error: ValidationError) -> str:
    """The first thing that is wrong with some parameters, in one line."""
    first = error.errors()[0]
    place = "".join(f"[{at}]" if isinstance(at, int) else f".{at}" for at in first["loc"])
    problem = first["msg"].removeprefix("Value error, ")
    return f"{place.lstrip('.')}: {problem}" if place else problem


def require_model(model: object) -> Model:
    """Refuse anything but a model, such as the fit that holds one."""
    if not isinstance(model, Model):
        raise ModelError(
            f"expected a Model, not {type(model).__name__}; pass Model(immigration=..., "
            "kernel=...), a fit's .model, or load(path)"
        )
    return model


def uncorrected(model: object, what: str) -> Model:
    """The base, where only that has an answer; with a warning of what that leaves out."""
    if (checked := require_model(model)).correction is not None:
        _log.warning("%s cannot allow for the model's correction, so it is of model.base", what)
    if checked.effects:
        _log.warning("%s has no covariates, so it takes each at the centre of its effect", what)
        return checked.base.model_copy(update={"effects": ()})
    return checked.base


def dynamics_of(model: Model) -> str:
    """All of a model that decides its filter, as text that is the same in every release."""
    kept = {name for name in ("correction", "effects") if getattr(model, name)}
    return model.model_dump_json(exclude={*_SINCE_FORMAT_2, "effects"} - kept)


def exponentials(model: Model) -> tuple[Floats, Floats]:
    """The weights and decays through which the model's kernel streams; empty if it has none.

    With d types, both have the shape (d, d, P). A delay gives some of them a negative weight.
    """
    return terms_of(model.kernel) if isinstance(model.kernel, DelayedExpSum) else components(model)


def components(model: Model) -> tuple[Floats, Floats]:
    """As `exponentials`, but a delayed component is one entry, as it is among the parameters."""
    if model.kernel is None:
        shape = (len(model.types), len(model.types), 0) if model.types else (0,)
        return np.empty(shape), np.empty(shape)
    if isinstance(model.kernel, MultiExpSum):
        return np.array(model.kernel.weights), np.array(model.kernel.decays)
    kernel = model.kernel if isinstance(model.kernel, ExpSum) else model.kernel.as_exp_sum().kernel
    return np.array(kernel.weights), np.array(kernel.decays)
