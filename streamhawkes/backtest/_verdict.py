"""Which way to deploy, in a sentence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from streamhawkes.backtest._baselines import BASELINES, LAST_WEEK, MOVING_AVERAGE
from streamhawkes.backtest._scores import Estimate, HorizonScores
from streamhawkes.backtest._words import span_in_words

_IN_WORDS = {
    "frozen": "the frozen model",
    "refitted": "the refitted model",
    "learning": "the learning model",
    "adaptive": "the adaptive forecast",
    MOVING_AVERAGE: "the moving average",
    LAST_WEEK: "the same time last week",
}


class Verdict(NamedTuple):
    """What the scores come to.

    Attributes:
        deploy: the best way to run streamhawkes.
        winner: the same, or a baseline that lost less.
        is_clear: whether that one beat the other side by more than the error.
        headline, reason: the two halves of the sentence.
        cautions: further sentences, on what the choice does badly.
    """

    deploy: str
    winner: str
    is_clear: bool
    headline: str
    reason: str
    cautions: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join([f"{self.headline}: {self.reason}.", *self.cautions])


def verdict_of(horizons: Sequence[HorizonScores], *, in_seconds: bool) -> Verdict:
    """The choice is by the losses at all horizons together, each in proportion."""
    names = [name for name in horizons[0].scores if all(name in at.scores for at in horizons)]
    names.sort(key=lambda name: _log_loss(horizons, name))
    ours = [name for name in names if name not in BASELINES]
    deploy = next((name for name in ours if _will_do(horizons, name, ours[0])), ours[0])
    baseline = next(name for name in names if name in BASELINES)
    is_beaten = _log_loss(horizons, baseline) <= _log_loss(horizons, deploy)
    excesses = [at.scores[deploy].beside(at.scores[baseline]) for at in horizons]
    is_clear = any(excess.exceeds(0) if is_beaten else excess.is_under(0) for excess in excesses)
    places = [span_in_words(at.horizon, in_seconds) for at in horizons]
    by = _listed([f"{_by(x)} at {place}" for x, place in zip(excesses, places, strict=True)])
    chosen, rival = _IN_WORDS[deploy], _IN_WORDS[baseline]
    if is_beaten:
        headline = f"{rival.capitalize()} wins{'' if is_clear else ', though not clearly'}"
        reason = f"the best of streamhawkes is {chosen}, which loses {by}"
    else:
        headline = f"Deploy {chosen}{'' if is_clear else ', though its lead is not clear'}"
        reason = f"beside {rival}, the best baseline, it loses {by}"
    cautions = []
    if deploy != ours[0]:
        cautions.append(
            f"{_IN_WORDS[ours[0]].capitalize()} loses about as little, but its bounds do not hold."
        )
    for at, place in zip(horizons, places, strict=True):
        score = at.scores[deploy]
        best = min(at.scores, key=lambda name: at.scores[name].loss.value)
        if best in BASELINES and not (is_beaten and best == baseline):
            cautions.append(f"At {place}, {_IN_WORDS[best]} wins.")
        misses = [(name, *score.misses[name]) for name in score.broken_bounds]
        if said := [
            f"{share.value:.1%} passed {name} ({due:.0%} are due)" for name, share, due in misses
        ]:
            cautions.append(f"At {place}, the bounds of {chosen} do not hold: {_listed(said)}.")
        if score.bias.exceeds(0.05) or score.bias.is_under(-0.05):
            side = "high" if score.bias.value > 0 else "low"
            size = f"{abs(score.bias.value):.0%}" if score.bias.value < 10 else "far"
            cautions.append(f"At {place}, the mean of {chosen} is {size} too {side}.")
    winner = baseline if is_beaten else deploy
    return Verdict(deploy, winner, is_clear, headline, reason, tuple(cautions))


def _log_loss(horizons: Sequence[HorizonScores], name: str) -> float:
    return math.fsum(math.log(at.scores[name].loss.value + 1e-300) for at in horizons)


def _will_do(horizons: Sequence[HorizonScores], name: str, best: str) -> bool:
    """Whether its bounds hold, and it is level with the best as far as can be told."""
    for at in horizons:
        excess = at.scores[name].beside(at.scores[best])
        if at.scores[name].broken_bounds or not (name == best or excess.value <= excess.margin):
            return False
    return True


def _by(excess: Estimate) -> str:
    if not math.isfinite(excess.value):
        return "more"
    margin = f" (±{excess.margin:.1%})" if math.isfinite(excess.margin) else ""
    return f"{abs(excess.value):.1%} {'more' if excess.value > 0 else 'less'}{margin}"


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
