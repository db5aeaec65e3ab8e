"""FACE."""

from streamhawkes.learn.window._sliding import COUNTERS, Refitting, WindowLearner
from streamhawkes.learn.window._workers import Workers
