"""The entry point for calibration."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from streamhawkes._base import (
    InputError,
    Seed,
    Ties,
    finite_number,
    length_of_time,
    positive_time,
    require_choice,
    shown_progress,
    whole_number,
)
from streamhawkes.events import Bound, Observed, Window, count_closed, to_windows
from streamhawkes.filters import from_tables
from streamhawkes.fit._auto import choose
from streamhawkes.fit._families import families
from streamhawkes.fit._initial import Default, form_from
from streamhawkes.fit._keywords import Keywords, Length, Options
from streamhawkes.fit._request import EXP_SUMS, SPLINES, Request
from streamhawkes.fit._run import run
from streamhawkes.fit._seasons import has_local_cycle, hours_of
from streamhawkes.fit._timing import Timing, observes_every_step, rows_per_event
from streamhawkes.fit.general import Design, rate_template
from streamhawkes.fit.inference import FitResult
from streamhawkes.io import covariate_names
from streamhawkes.model import (
    MOST_ORDER,
    Model,
    PiecewiseRate,
    check_combination,
    columns_of,
    describe,
    in_seconds,
    require_model,
    traits_of,
)

if TYPE_CHECKING:
    from streamhawkes.fit.fleet import FleetResult

KERNELS = ("exp-sum", "critical", "omori", "tapered-omori", "histogram", "spline", "delayed")
RATES = ("constant", "piecewise", "periodic", "smooth")
_MAY_BE_ZERO = ("rate", "weight", "branching_ratio", "background")


@overload
def fit(  # type: ignore[overload-overlap]
    times: Observed, family: str = ..., *, per_key: Literal[True], **keywords: Unpack[Keywords]
) -> "FleetResult": ...
@overload
def fit(
    times: Observed, family: str = ..., *, per_key: bool = ..., **keywords: Unpack[Keywords]
) -> FitResult: ...
def fit(
    times: Observed,
    family: str = Default("hawkes"),
    *,
    time: str | int | Sequence[str | int] | None = None,
    key: str | int | None = None,
    type: str | None = None,
    mark: str | None = None,
    order: int | None = None,
    method: str = Default("mle"),
    start: Bound = None,
    end: Bound = None,
    kernel: str = Default("exp-sum"),
    rate: str = Default("constant"),
    types: Any = None,
    marks: Any = None,
    fixed: Mapping[str, Any] | None = None,
    initial: Model | None = None,
    ties: Ties = "error",
    max_iterations: int = 500,
    seed: Seed = None,
    progress: Callable[[str], None] | None = None,
    per_key: bool = False,
    hours: str | None = None,
    time_zone: str | None = None,
    calendar: str | None = None,
    correct: bool | None = None,
    budget: float | None = None,
    law: str | None = None,
    bins: ArrayLike | Sequence[Bound] | None = None,
    period: Length | None = None,
    phase: Length | None = None,
    bandwidth: Length | None = None,
    support: Length | None = None,
    edges: ArrayLike | None = None,
    impact: str | None = None,
    decays: str | None = None,
    penalty: float | None = None,
    mask: ArrayLike | None = None,
    tick: Length | None = None,
    burst_kernel: str | None = None,
    burst_order: int | None = None,
    burst_support: Length | None = None,
    burst_edges: ArrayLike | None = None,
    burst_marks: str | None = None,
    observed: bool | None = None,
    background: bool | None = None,
    immigrants: Any = None,
    immigrant_marks: Any = None,
    max_pending: int | None = None,
    samples: int | None = None,
    covariate: str | Sequence[str] | None = None,
    covariates: Any = None,
    fading: Mapping[str, Length] | None = None,
) -> "FitResult | FleetResult":
    """Calibrate a model. No starting values are needed, and the time unit does not matter.

    Args:
        times: sorted event times; or a list or mapping of independent realisations. A data frame
            or a list of rows is read as by `read_events`, with `time`, `key`, `type` and `mark`
            naming its columns.
        family: ``"hawkes"``, ``"renewal"``, ``"arma"`` or ``"neyman-scott"``; or ``"auto"``,
            which chooses among them and their orders within `budget` seconds (60 by default).
        order: the number of exponentials, or of a non-parametric kernel's pieces; 0 means no
            kernel. By default there is one exponential, or as many as `fixed` names.
        method: ``"mle"``; ``"em"`` or ``"complete-em"``, in which only the immigrants or all the
            parents are the missing data; or, for shot noise, ``"mcem"``.
        start: when observation began, for all realisations or for each. None means at the first
            event, which is then not scored.
        end: when it ended; None means at the last event.
        kernel: ``"exp-sum"``; ``"critical"``, a sum whose branching ratio is 1; ``"omori"`` or
            ``"tapered-omori"``; or the non-parametric ``"histogram"`` or ``"spline"``, which take
            `support` or `edges`. With types, ``"delayed"`` gives each link, beside its `order`
            exponentials, a part that peaks after a delay.
        rate: the immigrants' rate: ``"constant"``; ``"piecewise"``, with `bins` as a count or as
            edges; ``"periodic"``, with `period`, `bins` and `phase`; or ``"smooth"``, whose
            `bandwidth` is chosen from the events unless it is given.
        types: each event's type, laid out as `times` is. A Hawkes fit then takes `decays`
            (``"shared"`` or ``"pair"``), a `penalty` in nats for each unit of weight, and a
            `mask` of the allowed links, as a matrix or as (source, target) pairs.
        marks: each event's mark. The fit then takes `impact`: ``"linear"``, ``"exponential"`` or,
            by default where marks are positive, ``"power"``.
        fixed: values to hold, by the names in the result's `parameters`, such as
            ``{"rate": 0.5, "decays[0]": 2.0}``. A list stands for its entries, with None for a
            free one: ``{"decays": [2.0, None]}``.
        initial: a model to climb from, in place of the search over starts. The fit keeps its
            family, kernel, order, rate and hours, except for those that the call names.
        ties: ``"error"``, ``"merge"`` or ``"spread"``; or ``"rounded"``, which fits the process
            behind a coarse clock. It finds the clock's `tick` unless that is given.
        max_iterations: the limit on the final climb.
        seed: for a method that draws random numbers.
        progress: called now and then with a few words on what a long fit is doing. By default a
            notebook shows them.
        per_key: fit a model for each key of a mapping, and give a `FleetResult`.
        hours: count only this time, as in ``"09:30-16:00"``. Weekends are closed unless the events
            or the text say otherwise. The model remembers them.
        time_zone: that of `hours`, and of a periodic rate; by default UTC.
        calendar: an exchange's hours, holidays and half days, by its code such as ``"XNYS"``.
        correct: also fit a `Correction`, for better forecasts of the next event. By default only
            ``"auto"`` does, where it gains on held-out events; and a fit whose `initial` has one.
        law: of renewal immigration: ``"weibull"`` (the default), ``"gamma"`` or ``"lognormal"``.
        burst_kernel, burst_order, burst_support, burst_edges: for the bursts of shot noise, as
            `kernel`, `order`, `support` and `edges`. All but one exponential need ``"mcem"``.
        burst_marks: the law of a burst's strength: ``"none"``, ``"exponential"`` or ``"gamma"``.
        observed: whether the immigrants of shot noise are events; by default they are.
        background: whether to add events that set off no burst, with ``observed=False``.
        immigrants, immigrant_marks: if they are known, a flag and a mark for each event.
        max_pending: the burst offspring to come that an exact fit allows for; 640 by default.
        samples: of the immigrants, in each iteration of MCEM; 20 by default.
        covariate: columns whose latest values scale the immigrants' rate: numbers, flags or
            categories. Each has a parameter ``effects[NAME]``, the change in the log of that rate
            for one unit. A value that comes with an event holds only after it.
        covariates: a table of times and values, as a path, a frame or a mapping of columns, with
            the column of `key` if they differ by key. `covariate` may name some of its columns.
        fading: the half-life of each column of that table whose rows mark moments, such as
            announcements, as in ``{"news": "5min"}``.

    Returns:
        A `FitResult`, or with `per_key` a `FleetResult`. Read its `warnings`.

    The families are those of Crowley (2018), Wheatley, Filimonov and Sornette (arXiv:1407.7118),
    and Wheatley, Schatz and Sornette (2018).

    >>> import streamhawkes as sh
    >>> kernel = sh.ExpSum(weights=[0.5], decays=[4.0])
    >>> times = sh.simulate(sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel), 1e4, seed=1)
    >>> round(sh.fit(times).model.branching_ratio, 1)
    0.5
    """
    call = dict(locals())
    with shown_progress("fitting", progress) as tell:
        return _fit_arguments(call | {"progress": tell})


def _fit_arguments(call: dict[str, Any]) -> "FitResult | FleetResult":
    """`fit`, from all its arguments by name."""
    if not isinstance(call["family"], str):
        raise InputError("the second argument is the family's name; pass types as `types`")
    call = call | _labels_of_table(call)
    initial, per_key = call["initial"], bool(call["per_key"])
    inherited = {} if initial is None else form_from(require_model(initial), call)
    reading = {name: (call | inherited)[name] for name in ("time", "key", "ties", "time_zone")}
    reading["tick"] = length_of_time("tick", call["tick"])
    reading |= {"covariates": call["covariates"], "covariate": covariate_names(call["covariate"])}
    if initial is not None and not reading["covariate"]:
        reading["covariate"] = columns_of(initial.effects)
    times, types, marks = from_tables(call["times"], call["types"], call["marks"], **reading)
    observed = {name: call[name] for name in ("start", "end", "ties")}
    observed |= {"times": times, "types": types, "marks": marks}
    if per_key:
        from streamhawkes.fit.fleet import all_of, fit_fleet, windows_by_key

        keys, faults = windows_by_key(**observed)
        windows = all_of(keys)
    else:
        windows = to_windows(**observed)
    if initial is not None and any(window.in_seconds for window in windows):
        initial = call["initial"] = in_seconds(initial)
        inherited = form_from(initial, call)
    try:
        notes = _checked(completed := _completed(call, inherited, windows), windows)
    except InputError as clash:
        # If the call holds by itself, then it is the initial model's form that must give way.
        inherited, completed = {}, _completed(call, {}, windows)
        notes = [*_checked(completed, windows), f"the initial model's form is not kept, as {clash}"]
    call = completed
    timing = _timing(call, windows)
    count_closed(windows, opened := timing.windows(windows), call["calendar"])
    options = timing.options({name: call[name] for name in Options.__annotations__}, opened)
    rate = traits_of(initial.immigration).rate if "bins" in inherited else None
    if isinstance(rate, PiecewiseRate) and observes_every_step(opened, rate.edges):
        options["bins"] = rate.edges
    request = Request(
        windows=opened,
        family=str(call["family"]),
        method=str(call["method"]),
        kernel=str(call["kernel"]),
        order=call["order"],
        rate=str(call["rate"]),
        fixed=call["fixed"],
        initial=initial and initial.base,
        max_iterations=whole_number("max_iterations", call["max_iterations"], 0),
        seed=call["seed"],
        progress=call["progress"],
        options=options,
        day=timing.day,
        half_lives=_half_lives(call["fading"], initial, timing, windows),
    )
    if np.ndim(options.get("bins", 0)) and not observes_every_step(opened, options["bins"]):
        notes.append(
            "some steps between the edges in `bins` lie outside the observed time, and have the "
            "mean rate of the others; for dated events, give the edges as dates"
        )
    if per_key:
        notes += Design(request, rate_template(request)).notes if request.has_covariates else []
        keys = {key: found and timing.windows(found) for key, found in keys.items()}
        stamped = partial(timing.stamped, usual=rows_per_event(opened))
        return fit_fleet(request, keys, faults, _serve, stamped, notes)
    result = _serve(request)
    if call["correct"] or (call["correct"] is None and request.family == "auto"):
        from streamhawkes.fit._correct import corrected

        result = corrected(result, only_if_it_helps=not call["correct"])
    request.log(*notes)
    model = timing.stamped(result.model, opened)
    return replace(result, model=model, warnings=(*result.warnings, *notes))


def _labels_of_table(call: dict[str, Any]) -> dict[str, str]:
    """`types` and `marks` as the names of columns, which `type` and `mark` give."""
    named = {word: call[word] for word in ("type", "mark") if call[word] is not None}
    for word, column in named.items():
        if not isinstance(column, str) or call[f"{word}s"] is not None:
            raise InputError(f"`{word}` names a column; give that name alone, or else `{word}s`")
    return {f"{word}s": column for word, column in named.items()}


def _completed(
    call: dict[str, Any], inherited: dict[str, Any], windows: list[Window]
) -> dict[str, Any]:
    """The arguments, with what the initial model and the other arguments imply."""
    order, fixed = call["order"], _by_name(call["fixed"])
    call = call | inherited
    if "impact" in inherited and all(window.marks is None for window in windows):
        call["impact"] = None
    if isinstance(call["rate"], Default) and call["period"] is not None:
        call["rate"] = "periodic"
    for name, choices in {"family": families(), "kernel": KERNELS, "rate": RATES}.items():
        require_choice(name, call[name], choices)
    order = _order(order, call["kernel"], fixed)
    if "order" in inherited:
        order = max(order or 0, inherited["order"], any(w.marks is not None for w in windows))
    held = {name: value for name, value in fixed.items() if value is not None}
    if call["kernel"] == "critical" and held.setdefault("branching_ratio", 1.0) != 1:
        raise InputError('a critical kernel has a branching ratio of 1; use `kernel="exp-sum"`')
    # A key borrows what its events cannot tell, so a fleet can afford a step for each hour.
    if call["per_key"] and call["period"] == "week" and call["bins"] is None:
        call["bins"] = 168
    correct = _corrects(call["correct"], call["initial"])
    return call | {"order": order and int(order), "fixed": held, "correct": correct}


def _checked(call: dict[str, Any], windows: list[Window]) -> list[str]:
    """Refuse what cannot go together. Returns warnings of what the fit will leave out."""
    initial, marked = call["initial"], any(window.marks is not None for window in windows)
    unfitted = initial and check_combination(
        initial=True, linear=bool(initial.linear), impact=bool(initial.impact and not marked)
    )
    return (unfitted or []) + check_combination(
        **{name: call[name] for name in ("family", "method", "kernel", "rate", "correct")},
        ties="rounded" if any(window.tick for window in windows) else call["ties"],
        types=any(window.codes is not None for window in windows) or None,
        marks=marked,
        fixed=bool(call["fixed"]),
        order=False if call["order"] is None else call["order"],
        initial=initial is not None,
        penalty=bool(call["penalty"]),
        per_key=bool(call["per_key"]),
        covariates=any(window.covariates is not None for window in windows),
        covariate=any(window.covariates and window.covariates.from_feed for window in windows),
    )


def _timing(call: dict[str, Any], windows: list[Window]) -> Timing:
    """The fit's clock. ``"auto"`` looks for opening hours, and for a cycle in local time."""
    rate, hours, zone, calendar = (
        call[name] for name in ("rate", "hours", "time_zone", "calendar")
    )
    if call["family"] == "auto" and rate == "constant":
        if hours is None and calendar is None:
            hours = hours_of(windows, zone)
        # A rate that it finds must lie on the model's axis, as one that is asked for does.
        in_local_time = hours is None and calendar is None and has_local_cycle(windows, zone)
        rate = "periodic" if in_local_time else "smooth"
    clock = call["initial"] and call["initial"].clock
    holidays = (
        clock.holidays if clock and (clock.hours, clock.calendar) == (hours, calendar) else ()
    )
    return Timing(windows, rate, hours=hours, time_zone=zone, calendar=calendar, holidays=holidays)


def _half_lives(
    fading: Any, initial: Model | None, timing: Timing, windows: list[Window]
) -> dict[str, float]:
    """Those that are given, or else those of the initial model."""
    known = windows[0].covariates if windows else None
    if fading is None:
        return {e.column: e.half_life for e in (initial.effects if initial else ()) if e.half_life}
    if not isinstance(fading, Mapping):
        raise InputError(f"fading is {fading!r}; give a mapping such as {{'news': '5min'}}")
    for name in fading:
        if known is None or name not in known.names:
            raise InputError(f"`fading` names {name!r}, which is no column of `covariates`")
        check_combination(covariate=name in known.from_feed, fading=True)
    return {
        name: positive_time("fading", timing.length("fading", half_life))
        for name, half_life in fading.items()
    }


def _corrects(correct: object, initial: Model | None) -> bool | None:
    """Whether to fit a correction; None leaves it to the family."""
    if correct not in (None, True, False):
        raise InputError(f"correct is {correct!r}; give True or False")
    if correct is None and initial is not None and require_model(initial).correction:
        correct = True
    return None if correct is None else bool(correct)


def _serve(request: Request) -> FitResult:
    try:
        return choose(request) if request.family == "auto" else run(request)
    except ValidationError as error:
        raise InputError(f"the options make no valid {error.title}: {describe(error)}") from None


def _by_name(fixed: Mapping[str, Any] | None) -> dict[str, float | None]:
    """One entry a number: ``{"decays": [2, None]}`` becomes ``decays[0]`` and ``decays[1]``."""
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed is {fixed!r}; give a mapping such as {{'rate': 0.5}}")
    flat: dict[str, float | None] = {}
    for name, value in (fixed or {}).items():
        if isinstance(value, list | tuple) or np.ndim(value) > 0:
            flat.update({f"{name}[{i}]": item for i, item in enumerate(value)})
        else:
            flat[f"{name}[0]" if name in ("weights", "decays") else name] = value
    for name, value in flat.items():
        if value is None:
            continue
        flat[name] = value = finite_number(f"the fixed {name}", value)
        signed, may_be_zero = name.startswith(("impact", "effects[")), name.startswith(_MAY_BE_ZERO)
        if not (signed or value > 0 or (value == 0 and may_be_zero)):
            raise InputError(f"the fixed {name} is {value}; give a positive number")
    return flat


def _order(order: int | None, kernel: str, fixed: Mapping[str, object]) -> int | None:
    if order is None and kernel in EXP_SUMS:
        named = (re.fullmatch(r"(?:weights|decays)(?:\[.*\])?\[(\d+)\]", name) for name in fixed)
        order = max((int(match[1]) + 1 for match in named if match), default=None)
    if order is None:
        return None
    if kernel.endswith("omori") and order != 1:
        raise InputError(f"order is {order}, but an Omori kernel has no order; leave it out")
    least, most = (
        int(kernel not in ("exp-sum", "delayed")),
        200 if kernel in SPLINES else MOST_ORDER,
    )
    return whole_number("order", order, least, most)
