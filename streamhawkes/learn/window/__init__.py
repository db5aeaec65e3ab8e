"""Refits on a sliding window, for any family that `fit` has. Live ones start worker processes."""

from streamhawkes.learn.window._sliding import COUNTERS, Refitting, WindowLearner
from streamhawkes.learn.window._workers import Workers
