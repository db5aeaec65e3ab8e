"""Goodness of fit: under the right model, the residuals are independent and Exp(1)."""

import math
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from streamhawkes._base import Floats, InputError, Shown, Ties, counted, whole_number
from streamhawkes.events import Bound, Observed, Window, to_windows
from streamhawkes.filters import (
    covariates_wanted,
    from_tables,
    of_window,
    on_its_clock,
    with_closed_days,
    with_hours,
)
from streamhawkes.fit._families import face_of
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference import _residuals
from streamhawkes.fit.inference._advice import TEST_LEVEL, open_ends
from streamhawkes.fit.inference._skill import CountSkill, count_skill, skill_lines
from streamhawkes.model import Model, check_combination, require_model, uncorrected


@dataclass(frozen=True, kw_only=True, eq=False)
class GoodnessOfFit(Shown):
    """Tests of a model's residuals. A small p-value speaks against the model.

    Attributes:
        events: how many events there were, after ties.
        log_likelihood: the model's, on these events.
        gain: nats a scored event over the Poisson process at these events' own mean rate.
        residuals: one for each scored event. The gap that a realisation's end cuts off is carried
            over to the first one of the next.
        residuals_by_type: the same, for each type; empty with no types or with a correction.
        ks_statistic: the Kolmogorov-Smirnov distance of the residuals from Exp(1).
        ks_p_value: its p-value.
        ljung_box_statistic: the Ljung-Box statistic of 1 - exp(-residual).
        ljung_box_p_value: its p-value.
        lags: how many autocorrelations that statistic sums.
        fitted: whether the model was fitted to these events. The p-values allow for that.
        warnings: why the tests themselves may mislead.
    """

    events: int
    log_likelihood: float
    gain: float
    residuals: Floats = field(repr=False)
    residuals_by_type: dict[str, Floats] = field(repr=False)
    ks_statistic: float
    ks_p_value: float
    ljung_box_statistic: float
    ljung_box_p_value: float
    lags: int
    fitted: bool = False
    warnings: tuple[str, ...] = ()
    _model: Model = field(repr=False)
    _windows: list[Window] = field(repr=False)

    def __repr__(self) -> str:
        return (
            f"<GoodnessOfFit on {counted(self.events, 'event')}: KS p = {self.ks_p_value:.2g}, "
            f"Ljung-Box p = {self.ljung_box_p_value:.2g}, {counted(len(self.warnings), 'warning')}>"
        )

    @property
    def tested(self) -> tuple[Model, list[Window]]:
        """The model and the checked events. They serve reports, and may change in any release."""
        return self._model, self._windows

    @property
    def rejected(self) -> bool:
        """Whether either test rejects the model at the level that `summary` states."""
        return bool(self._faults())

    def _faults(self) -> list[str]:
        tests = {"are not Exp(1)": self.ks_p_value, "are correlated": self.ljung_box_p_value}
        return [fault for fault, p_value in tests.items() if p_value < TEST_LEVEL]

    def count_skill(self, horizon: float | None = None) -> CountSkill | None:
        """The count forecasts beside a constant; by default for a horizon of ten mean gaps."""
        return count_skill(self._model, self._windows, horizon)

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values, with the residuals' mean in place of the residuals."""
        figures = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        figures["count_skill"] = (skill := self.count_skill()) and asdict(skill)
        return dict(jsonable({**figures, "residual_mean": self.residuals.mean()}))

    def summary(self) -> str:
        """The tests and their verdict, for reading."""
        verdict = f"Neither test rejects the model at the {TEST_LEVEL:.0%} level."
        if faults := self._faults():
            verdict = f"The model is rejected: the residuals {' and '.join(faults)}."
        lines = [
            f"events              {self.events:,}",
            f"log-likelihood      {self.log_likelihood:.6f}",
            f"gain over Poisson   {self.gain:.4f} nats an event",
            f"mean residual       {self.residuals.mean():.4f}",
            f"Kolmogorov-Smirnov  {self.ks_statistic:.4f}, p = {self.ks_p_value:.3g}",
            f"Ljung-Box           {self.ljung_box_statistic:.2f} at {self.lags} lags, "
            f"p = {self.ljung_box_p_value:.3g}",
        ]
        lines += skill_lines(self.count_skill(), self._windows)
        if self.fitted:
            verdict += " The p-values allow for its having been fitted to these events."
        return "\n".join([*lines, verdict, *(f"Warning: {warning}" for warning in self.warnings)])


def goodness_of_fit(
    model: Model,
    times: Observed,
    start: Bound = None,
    end: Bound = None,
    *,
    types: Any = None,
    marks: Any = None,
    lags: int | None = None,
    ties: Ties = "error",
    hours: str | None = None,
    time_zone: str | None = None,
    calendar: str | None = None,
    covariates: Any = None,
) -> GoodnessOfFit:
    """Test a model's residuals. If it was fitted to them, that is allowed for (Durbin, 1973).

    Args:
        model, times, start, end, types, marks, covariates: as for `log_likelihood`.
        lags: for the Ljung-Box test: by default 20, or a fifth of the events if that is fewer.
        ties: as for `fit`. With ``"rounded"``, a draw of the true times under the model is tested.
        hours, time_zone, calendar: as for `fit`; they take the place of the model's.

    >>> import streamhawkes as sh
    >>> model = sh.Model(immigration=sh.Poisson(rate=1))
    >>> goodness_of_fit(model, range(100)).ks_p_value < 0.01  # Too regular for Poisson events.
    True
    """
    model = with_hours(require_model(model), hours, time_zone, calendar)
    zone = time_zone or (model.clock.time_zone if model.clock else None)
    check_combination(covariates=bool(model.effects), ties=ties)
    wanted = covariates_wanted([model], covariates)
    times, types, marks = from_tables(times, types, marks, ties=ties, time_zone=zone, **wanted)
    windows = to_windows(times, start, end, ties, types=types, marks=marks)
    if model.clock:
        model = model.model_copy(update={"clock": with_closed_days(model.clock, windows)})
    windows = on_its_clock(model, windows)
    if any(window.tick for window in windows):
        windows = face_of("rounded").drawn(uncorrected(model, '`ties="rounded"`'), windows)
    fitted = _residuals.is_optimum(model, windows)
    return assess(model, windows, lags, () if fitted else None)


def assess(
    model: Model, windows: list[Window], lags: int | None, held: Collection[float] | None
) -> GoodnessOfFit:
    """`goodness_of_fit` for checked windows.

    If the model was fitted to them, `held` has the values of the parameters that were not.
    """
    from scipy import stats

    found = _residuals.Residuals.of(model, windows)
    value, residuals = math.fsum(of_window(model, window) for window in windows), found.values
    by_type = [residuals[found.codes == code] for code in range(found.codes.max(initial=0) + 1)]
    count = len(residuals)
    if count < 3:
        raise InputError(f"{count} scored events are too few to test a model; give at least 3")
    lags = _residuals.default_lags(count) if lags is None else whole_number("lags", lags, 1)
    if lags >= count:
        raise InputError(f"lags is {lags}, with only {count} residuals; give fewer `lags`")
    uniforms = found.uniforms
    distance, box = _residuals.ks_distance(uniforms), _residuals.ljung_box(uniforms, lags)
    ks, portmanteau = float(stats.kstwo.sf(distance, count)), float(stats.chi2.sf(box, lags))
    if held is not None and math.isfinite(value) and max(ks, portmanteau) > 1e-4:
        # Fitting only shrinks the statistics, so the plain laws bound the p-values far in the tail.
        laws = _residuals.FittedLaws(model, _residuals.first_events(Sample(windows)), held)
        ks = min(ks, laws.ks(distance, count))
        portmanteau = min(portmanteau, laws.ljung_box(box, lags))
    duration = sum(window.duration for window in windows)
    counts = Sample(windows).counts.tolist()
    poisson = sum(n * math.log(n / duration) for n in counts if n)
    return GoodnessOfFit(
        events=sum(len(window.times) for window in windows),
        log_likelihood=float(value),
        gain=(value - poisson) / sum(counts) + 1,
        residuals=residuals,
        residuals_by_type=dict(
            zip(() if model.correction else windows[0].types, by_type, strict=False)
        ),
        ks_statistic=distance,
        ks_p_value=ks,
        ljung_box_statistic=box,
        ljung_box_p_value=portmanteau,
        lags=lags,
        fitted=held is not None,
        warnings=tuple(open_ends(windows)),
        _model=model,
        _windows=windows,
    )


def jsonable(value: Any) -> Any:
    """The value as JSON can hold it, with None for each number that is undefined or infinite."""
    if isinstance(value, dict):
        return {name: jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
