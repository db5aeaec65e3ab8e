"""Loading the compiled code on made-up events, so that the first real one does not wait."""

import numpy as np
import polars as pl

from streamhawkes.io import EventBatch
from streamhawkes.learn import OnlineLearning
from streamhawkes.model import Model, family_of
from streamhawkes.stream._processor import Processor
from streamhawkes.stream._setup import Setup


def rehearse(setup: Setup) -> None:
    """Stream three events through one model of each kind."""
    kinds = {_kind(plan.model): plan for plan in setup.deployment.plans.values()}
    for plan in kinds.values():
        # Window refits would start workers, so their stand-in does not learn.
        learn = plan.learning if isinstance(plan.learning, OnlineLearning) else None
        if learn or plan.model is not None:
            horizon, emit = plan.horizon or 1.0, setup.fields.names
            stand_in = Processor(
                plan.model, horizon=horizon, emit=emit, learn=learn, tolerant=setup.tolerant
            )
            times = np.arange(3) * max(1, int(min(horizon, 1e6) * 1e9))
            types, impact = setup.labels.types, plan.model and plan.model.impact
            batch = EventBatch(
                times=times,
                written=pl.Series(times),
                places=times,
                types=pl.Series([types[0]] * 3) if types else None,
                marks=np.full(3, impact.marks[0]) if impact else None,
            )
            list(stand_in.process(batch))


def _kind(model: Model | None) -> object:
    if model is None:
        return None
    return family_of(model.immigration), type(model.kernel), not model.impact, not model.linear
