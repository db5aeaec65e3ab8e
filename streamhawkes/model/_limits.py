"""The models that can follow a stream. One beyond these limits still loads."""

from streamhawkes._base import InputError, ModelError
from streamhawkes.model._model import Model, exponentials
from streamhawkes.model._rates import PeriodicRate
from streamhawkes.model.laws import traits_of

# Products of two such numbers are still floats.
_LEAST, _MOST = 1e-100, 1e100
_MOST_EXPONENTIALS, _MOST_STEPS = 500, 10**6


def require_streamable(model: Model, horizon: float | None = None) -> Model:
    """Refuse a model whose forecasts would overflow, or take too long."""
    (weights, decays), traits = exponentials(model), traits_of(model.immigration)
    if decays.shape[-1] > _MOST_EXPONENTIALS and hasattr(model.kernel, "decays"):
        raise ModelError(
            f"the kernel has {decays.shape[-1]:,} exponentials, and the limit is "
            f"{_MOST_EXPONENTIALS:,}; a few a decade describe any time scales"
        )
    named = {
        "decay": decays.ravel().tolist(),
        "weight": [weight for weight in weights.ravel().tolist() if weight > 1],
        "rate": [model.immigration.mean_rate],
        "scale": [traits.gaps[2]] if traits.gaps else [],
        "burst's decay": getattr(traits.burst, "decays", ()),
    }
    for name, values in named.items():
        for value in values:
            if value != 0 and not _LEAST <= value <= _MOST:
                raise ModelError(
                    f"the model has a {name} of {value:.3g}, and the limits are {_LEAST:g} and "
                    f"{_MOST:g}; correct it, or use another time unit"
                )
    if horizon and not _LEAST <= horizon <= _MOST:
        raise InputError(f"horizon is {horizon:g}; give one from {_LEAST:g} to {_MOST:g}")
    rate = traits.rate
    if (
        horizon
        and isinstance(rate, PeriodicRate)
        and horizon / rate.period * len(rate.rates) > _MOST_STEPS
    ):
        raise InputError(
            f"horizon is {horizon:g}, in which the periodic rate changes more than "
            f"{_MOST_STEPS:,} times, which is the limit; give a shorter one"
        )
    return model
