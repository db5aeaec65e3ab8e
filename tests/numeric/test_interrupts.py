"""A signal that comes during a compiled call raises its handler's exception."""

import signal

import pytest

import streamhawkes as sh

from support import MODELS


@pytest.mark.parametrize("name", ["weibull", "arma"])
def test_ctrl_c_is_a_keyboard_interrupt(name):
    times = sh.simulate(MODELS[name], 20_000, seed=1)
    sh.decluster(MODELS[name], times[:50])
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)

    def work_until_interrupted(seconds):
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
        for _ in range(1000):
            sh.decluster(MODELS[name], times)

    try:
        for trial in range(1, 13):
            with pytest.raises(KeyboardInterrupt):
                work_until_interrupted(0.004 * trial)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
