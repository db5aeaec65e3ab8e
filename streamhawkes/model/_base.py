"""What all parameter objects share: they are frozen, and their numbers are checked."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from streamhawkes._base import pickle_by_public_name

_LARGEST = 1e300
"""So that sums of parameters stay finite."""

_LONGEST_SHOWN = 90


class Parameters(BaseModel):
    """A frozen, hashable set of parameters that refuses unknown names."""

    model_config = ConfigDict(frozen=True, extra="forbid")
    __reduce_ex__ = pickle_by_public_name

    def __repr_args__(self) -> Any:
        for name, value in super().__repr_args__():
            is_long = isinstance(value, tuple) and len(repr(value)) > _LONGEST_SHOWN
            yield name, _Shape(value) if is_long else value


class _Shape:
    """What a repr shows of a long tuple, which may hold others."""

    def __init__(self, values: Any) -> None:
        self._sizes = []
        while isinstance(values, tuple) and values:
            self._sizes.append(str(len(values)))
            values = values[0]

    def __repr__(self) -> str:
        return f"<{'x'.join(self._sizes)} values>"


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {value}")
    return value


def _positive(value: float) -> float:
    if not 0 < value < _LARGEST:
        raise ValueError(f"must be a positive, finite number, not {value}")
    return value


def _not_negative(value: float) -> float:
    if not 0 <= value < _LARGEST:
        raise ValueError(f"must be zero or a positive, finite number, not {value}")
    return value


Finite = Annotated[float, BeforeValidator(_no_flag), Field(allow_inf_nan=False)]
Positive = Annotated[float, BeforeValidator(_no_flag), AfterValidator(_positive)]
NotNegative = Annotated[float, BeforeValidator(_no_flag), AfterValidator(_not_negative)]
