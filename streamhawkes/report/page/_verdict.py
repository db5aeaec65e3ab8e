"""What the model says about the feed, and whether to believe it, in plain words."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from streamhawkes._base import counted
from streamhawkes.fit.inference import IN_WINDOW, TEST_LEVEL, GoodnessOfFit
from streamhawkes.model import PeriodicRate
from streamhawkes.report._delays import delay_quantiles, links
from streamhawkes.report._subject import Subject
from streamhawkes.report._words import number, percent
from streamhawkes.report.plots import EXPLODED

_SMALL_DISTANCE = 0.02
_SMALL_CORRELATION = 0.05
_FEW_EVENTS = 100

_SMALL_MISS, _MISS_ERRORS, _BLOCKS = 0.1, 2.5, 20
"""Counts miss if they are off by this share, and by so many standard errors from so many blocks."""


class Verdict(NamedTuple):
    """The tests' outcome: in a tone, in a line, and with the reasons."""

    tone: Literal["good", "fair", "poor"]
    headline: str
    reasons: str


def verdict_of(subject: Subject) -> Verdict:
    """That of the tests, which look at single gaps, and any miss of the counts further ahead."""
    verdict = _of_residuals(subject)
    if subject.goodness is None or (miss := _miss_of_counts(subject)) is None:
        return verdict
    fault, figures = miss
    joint = "; its" if verdict.tone != "good" else ", but its"
    tone = "fair" if verdict.tone == "good" else verdict.tone
    return Verdict(
        tone, f"{verdict.headline}{joint} counts {fault}", f"{figures} {verdict.reasons}"
    )


def _miss_of_counts(subject: Subject) -> tuple[str, str] | None:
    """How the forecasts of counts miss, and by what figures, if that is large and no chance."""
    expected, arrived = subject.replayed.expected, subject.replayed.arrived
    if len(expected) < _FEW_EVENTS:
        return None
    within = f"Within {subject.length(subject.horizon)} of an event"
    if not expected.max() < EXPLODED:
        return "explode", f"{within}, the forecasts grow without limit."
    forecast, came = float(expected.mean()), float(arrived.mean())
    # Neighbouring horizons overlap, so the error comes from long blocks of forecasts.
    blocks = [block.mean() for block in np.array_split(arrived - expected, _BLOCKS)]
    error = float(np.std(blocks, ddof=1)) / math.sqrt(_BLOCKS)
    if abs(came - forecast) <= max(_SMALL_MISS * came, _MISS_ERRORS * error):
        return None
    return (
        f"are too {'low' if forecast < came else 'high'}",
        f"{within}, the model forecast {number(forecast)} events on average, and {number(came)} "
        "came, so do not plan on its counts.",
    )


def _of_residuals(subject: Subject) -> Verdict:
    """Whether the tests reject the model, and whether the misfit is large enough to matter."""
    goodness = subject.goodness
    if goodness is None:
        return Verdict("fair", "Too few events to test the model", "The tests need 3 events.")
    if not math.isfinite(goodness.log_likelihood):
        reasons = "The model gives an event no chance at all, so it cannot be the source of these."
        return Verdict("poor", "The model rules out an event that happened", reasons)
    count, distance = len(goodness.residuals), goodness.ks_statistic
    correlation = float(np.abs(subject.autocorrelations).max())
    points = f"{100 * distance:.{1 if distance >= 0.01 else 2}f} percentage points"
    off = f"the forecast probability of a wait is off by up to {points}"
    faults = []
    if goodness.ks_p_value < TEST_LEVEL:
        faults.append((off, distance < _SMALL_DISTANCE))
    if goodness.ljung_box_p_value < TEST_LEVEL:
        correlated = f"successive residuals correlate by up to {number(correlation, 2)}"
        faults.append((correlated, correlation < _SMALL_CORRELATION))
    if not faults:
        reasons = f"Neither test rejects the model at the {TEST_LEVEL:.0%} level: {off}."
        if goodness.fitted:
            reasons += " The tests allow for the fit, but only later events can show that it lasts."
        if count < _FEW_EVENTS:
            reasons += f" With {counted(count, 'residual')}, only a gross misfit would show."
            return Verdict("fair", "Not rejected, but on few events", reasons)
        return Verdict("good", "The model passes both tests", reasons)
    reasons = f"The model is rejected at the {TEST_LEVEL:.0%} level: "
    reasons += ", and ".join(fault for fault, _ in faults) + ". "
    if all(small for _, small in faults):
        reasons += f"{count:,} events expose even a slight misfit; this one matters little to a "
        return Verdict("fair", "Rejected, but the misfit is small", reasons + "forecast.")
    reasons += "That is large enough to matter, so treat its probabilities as rough. "
    if subject.fit is None:
        reasons += 'Refit it on recent events, or deploy it with `learn="online"`.'
    elif subject.fit.ranking or subject.model.types:
        reasons += "Try a higher `order`, or a shorter window in which the feed is steady."
    else:
        reasons += 'Try `family="auto"`, or another `order`, `kernel` or `rate`.'
    return Verdict("poor", "The tests reject the model", reasons)


def describe(subject: Subject) -> str:
    """What the model says about the feed."""
    sentences = [*_excitation(subject), _immigration(subject)]
    if subject.model.effects:
        sentences.append(
            "That holds with the covariates at their usual values, and their effects scale it."
        )
    if subject.model.correction is not None:
        sentences.append(
            "That is the base model, as are the counts and the causes below. The intensity and the "
            "tests also follow its correction."
        )
    return " ".join(sentences)


def compare(subject: Subject, goodness: GoodnessOfFit) -> str:
    """How much better than the Poisson process the model is."""
    gain, rival = goodness.gain, "a Poisson process at the events' mean rate"
    if not math.isfinite(gain):
        return f"It does worse than {rival}, which rules out no event."
    if abs(gain) < 5e-4:
        return f"It scores the same as {rival}."
    if gain < 0:
        return f"It does worse than {rival}, by {number(-gain)} nats an event."
    words = f"It gains {number(gain)} nats an event over {rival}"
    if gain >= 0.01:
        words += f": a typical event was {number(math.exp(min(gain, 700)))} times as likely"
    words += "."
    if subject.fit is not None:
        extra = subject.fit.free_parameters - max(len(subject.model.types), 1)
        if gain * len(goodness.residuals) <= extra:
            words += " By AIC, that does not pay for its extra parameters."
        for row in subject.fit.ranking:
            if row.chosen:
                words += f" On held-out events the gain was {number(row.gain)}."
    return words


def _excitation(subject: Subject) -> Iterator[str]:
    model, strongest = subject.model, links(subject, 1)
    if not strongest:
        yield "Events do not set off further events."
        return
    ratio, (source, target, kernel) = model.branching_ratio, strongest[0]
    half, most = map(subject.length, delay_quantiles(kernel, [0.5, 0.9]))
    yield f"{percent(subject.shares[2])} of the events were set off by earlier ones."
    if model.types:
        yield (
            f"The strongest link is from “{model.types[source]}” to “{model.types[target]}”, with "
            f"{number(kernel.branching_ratio, 2)} offspring an event, half of them within {half}."
        )
    elif subject.fit is not None and IN_WINDOW in subject.fit.parameters:
        yield (
            f"An event sets off {number(subject.fit.parameters[IN_WINDOW])} more within the length "
            f"of the window. The rest of the branching ratio of {number(ratio)} is extrapolated."
        )
        return
    else:
        yield (
            f"An event sets off {number(ratio)} more on average, half of them within {half} and "
            f"nine in ten within {most}."
        )
    if ratio >= 1:
        yield (
            f"With a branching ratio of {number(ratio)} the model has no steady state: cascades "
            "need not die out, and long forecasts grow without limit."
        )
    elif not model.types:
        yield f"A whole cascade has {number(1 / (1 - ratio))} events on average."
    if model.impact is not None and model.impact.coefficient:
        more = "more" if model.impact.coefficient > 0 else "fewer"
        yield f"An event with a larger mark sets off {more}."


def _immigration(subject: Subject) -> str:
    """The law's own story, with its blanks filled."""
    traits, mean, unit = subject.traits, subject.model.immigration.mean_rate, subject.unit
    if mean == 0:
        return "Nothing arrives from outside."
    words = {name: number(value) for name, value in traits.parameters().items()}
    words |= {"unit": unit, "every": f"one every {subject.length(1 / mean)} on average"}
    words |= {"pace": "at a steady rate", "bursts": ""}
    if isinstance(rate := traits.rate, float):
        words["rate"] = f"at {number(rate)} per {unit}"
    elif rate is not None:
        pace = f"at {number(min(rate.rates))} to {number(max(rate.rates))} per {unit}"
        if isinstance(rate, PeriodicRate):
            pace += f" in a cycle of {subject.length(rate.period)}"
        words["pace"] = words["rate"] = pace
    if (burst := subject.burst) is not None:
        words["bursts"] = (
            f"Each starts a burst of {number(burst.branching_ratio)} events on average, half of "
            f"them within {subject.length(delay_quantiles(burst, [0.5])[0])}; bursts hold "
            f"{percent(subject.shares[1])} of the events."
        )
    return " ".join(traits.story.format_map(words).split())
