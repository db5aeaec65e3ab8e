"""Filling the cache of compiled code ahead of any run, as in an image's build."""

from collections.abc import Iterator
from dataclasses import replace

from streamhawkes._base import InputError, ModelError, require_choice
from streamhawkes._numeric.jit import cache_folder, compilations
from streamhawkes.learn import WindowLearning
from streamhawkes.model import (
    Correction,
    Effect,
    ExpSum,
    Histogram,
    Impact,
    Model,
    Models,
    MultiExpSum,
    MultiPoisson,
    Omori,
    PeriodicRate,
    Poisson,
    Renewal,
    ShotNoise,
    as_fleet,
    feature_count,
)
from streamhawkes.monitor import warm_up_the_monitor
from streamhawkes.stream._options import Learn, Options
from streamhawkes.stream._setup import Setup
from streamhawkes.stream.records import every_field
from streamhawkes.stream.warming._warm_up import muted, warm_up

_LEARNERS: dict[str, list[Learn]] = {
    "off": ["off"],
    "online": ["online"],
    "window": [WindowLearning(method=method) for method in ("mle", "em", "complete-em")],
}


def warm(models: Models | None, learn: str | None) -> int:
    """Compile what runs of these models need, with any fields and rules; by default, of any model.

    Without `learn` it is for each way to learn that they allow. It gives the number of functions
    that were not in the cache.
    """
    if learn is not None:
        require_choice("way to learn", learn, _LEARNERS)
    before, chosen = compilations(), [None, *_samples()] if models is None else [as_fleet(models)]
    learners = [each for name in _LEARNERS if learn in (None, name) for each in _LEARNERS[name]]
    for model in chosen:
        refusals = []
        for learner in learners:
            try:
                setups = _setups(model, learner)
            except (InputError, ModelError) as refusal:
                refusals.append(refusal)
                continue
            for setup in setups:
                warm_up(setup)
        if models is not None and len(refusals) == len(learners):
            raise refusals[0]
    if models is None:
        bins = Options(count="count", emit="count_q50", false_alarms="1/100", live=True)
        warm_up(Setup(None, bins))
    for binned in (False, True):
        warm_up_the_monitor(binned=binned, scaled=not binned)
    if (count := compilations() - before) and cache_folder() is None:
        raise InputError(
            "the compiled code could not be kept, as no place for it can be written; run this as "
            "the user who has installed streamhawkes, or set NUMBA_CACHE_DIR"
        )
    return count


def _setups(model: Models | None, learner: Learn) -> list[Setup]:
    """Live runs with every field: with a record for each event, with ticks, and adaptive."""
    fields = every_field(typed=model is not None and bool(as_fleet(model).types))
    options = Options(emit=fields, learn=learner, forecast="model", live=True, tolerant=True)
    with muted():
        setups = [Setup(model, replace(options, lateness=1.0))]
        # Ticks need the same code whatever the method of the refits.
        if learner not in _LEARNERS["window"][1:]:
            setups.append(Setup(model, replace(options, every=1.0)))
            setups.append(
                Setup(model, replace(options, emit="count_q50", forecast="adaptive", serve=0))
            )
    return setups


def _samples() -> Iterator[Model]:
    """Models that between them use all the code of the families."""
    kernel, burst = ExpSum(weights=(0.3, 0.2), decays=(2, 20)), ExpSum(weights=(2,), decays=(1,))
    plain, varying = Poisson(rate=1.0), PeriodicRate(period=7.0, rates=(0.5, 2.0))
    hawkes = Model(immigration=plain, kernel=kernel)
    typed = Model(
        immigration=MultiPoisson(types=("a", "b"), rates=(0.5, 0.5)),
        kernel=MultiExpSum.model_validate({"weights": [[0.3, 0.1], [0.1, 0.3]], "decays": [3]}),
    )
    yield from (hawkes, typed, _corrected(hawkes), _corrected(typed))
    yield Model(immigration=plain, kernel=Histogram(edges=(0, 0.5, 1), weights=(0.3, 0.2)))
    yield Model(immigration=plain, kernel=Omori(weight=0.5, exponent=1.4, offset=0.05))
    yield Model(
        immigration=plain, kernel=kernel, impact=Impact(form="power", coefficient=1, marks=(1, 2))
    )
    for immigration in (
        Poisson(rate=varying),
        Renewal(law="weibull", shape=0.7, scale=1.0),
        Renewal(law="gamma", shape=2.0, scale=1.0),
        Renewal(law="lognormal", shape=1.0, scale=1.0),
        ShotNoise(rate=0.2, kernel=burst),
        ShotNoise(rate=0.2, kernel=burst, marks="exponential", observed=False, background=0.1),
    ):
        yield Model(immigration=immigration, kernel=kernel)
    for rate in (1.0, varying):
        effects = (Effect(column="x", coefficient=1),)
        yield Model(immigration=Poisson(rate=rate), kernel=kernel, effects=effects)


def _corrected(model: Model) -> Model:
    """The model under a correction that changes nothing."""
    count = len(model.types)
    row = (0.0,) * feature_count(2, count)
    return model.with_correction(
        Correction(
            edges=(1.0,),
            centres=(0.0, 0.0),
            scales=(1.0, 1.0),
            level=(0.0, 1.0),
            weights=(row, row),
            type_weights=((row,) * count,) * 2 if count else (),
        )
    )
