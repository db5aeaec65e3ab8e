"""The step that learns the rate, the size and the decay of bursts."""

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.events import Window
from streamhawkes.filters.arma import DEPTHS, Bursts, Filtered, smooth, visible_share
from streamhawkes.learn.online._champion import neutral_decay
from streamhawkes.learn.online._smoothing import BLOCK, BlockLaw, ratio
from streamhawkes.model import ExpSum, Immigration, ShotNoise, mean_of, steps_of

_SLOWEST = 64


class ArmaLaw(BlockLaw):
    """Its statistics are the time, immigrants, bursts, offspring, arrivals, waiting, background."""

    def __init__(self, law: ShotNoise) -> None:
        self.immigration, self.parameters, self.lag = law, 3, int(not law.observed)
        self.block = max(BLOCK, min(int(16 * law.kernel.branching_ratio), 16 * BLOCK))

    def statistics(self, gap: float) -> list[float]:
        bursts, shots = Bursts.of(self.immigration), mean_of(self.immigration.rate) * gap
        born = shots * bursts.size
        return [gap, shots, shots, born, born, born / bursts.decay, bursts.background * gap]

    def step(
        self, window: Window, excitation: Floats, past: Floats, weight: float
    ) -> tuple[float, Floats, Floats, Immigration]:
        law, bursts = self.immigration, Bursts.of(self.immigration)
        time, count = window.duration, len(excitation)
        found = smooth(Filtered(bursts, steps_of(law.rate), window, excitation, True, DEPTHS[:2]))
        total, background = found.bursts, 0.0
        if not law.observed:
            # The events say nothing of immigrants whose bursts are empty.
            total += mean_of(law.rate) * time * (1 - visible_share(bursts))
            background = float(found.p_immigrant.sum())
        # The burst of the block's first event has a size, but that immigrant was the last block's.
        new = time, total - law.observed, total, found.offspring, found.arrived, found.waiting
        outside = past + weight * np.array([*new, background])
        gap, shots, total, offspring, arrived, waiting, background = outside
        # Slower or larger bursts would keep so many offspring pending that the filter crawls.
        size = ratio(offspring, total, 1e-4, float(count))
        decay = ratio(arrived, waiting, 4 / (count * gap), 1e18 / gap)
        changes = {
            "rate": float(max(shots, 1e-6) / gap),
            "kernel": ExpSum(weights=(size,), decays=(decay,)),
            "background": float(max(background, 1e-6) / gap) if law.background else 0.0,
        }
        return found.value, found.p_offspring, outside, law.model_copy(update=changes)

    def neutral(
        self, rate: float, gap: float, round_: float, present: list[float], decays: list[float]
    ) -> tuple[Immigration, list[float]]:
        law, turn, decay = self.immigration, int(round_) // 2, neutral_decay(round_, gap) * 0.3
        if present and turn % 2:
            # A local optimum has the time scales of bursts and self-excitation the wrong way round.
            decays, swapped = present, turn // 2 % len(present)
            decay, decays[swapped] = decays[swapped], Bursts.of(law).decay
            decay = max(decay, 1 / (_SLOWEST * gap))
        background = rate / 4 if law.background else 0.0
        burst = ExpSum(weights=(1.0 if law.observed else 2.0,), decays=(decay,))
        changes = {"rate": (rate - background) / 2, "kernel": burst, "background": background}
        return law.model_copy(update=changes), decays
