"""A run stops itself before its memory runs out. The system's figures here are made up."""

import pytest

import streamhawkes as sh
from streamhawkes._base import _memory
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor
from streamhawkes.stream.keys import _by_slot

from support import MODELS


class Machine:
    def __init__(self, root, limit="max"):
        self._root = root
        for folder in ("proc/self", "sys/fs/cgroup"):
            (root / folder).mkdir(parents=True)
        (root / "sys/fs/cgroup/memory.max").write_text(f"{limit}\n")
        self.has(held=300, available=8000)
        self.guard = _memory.MemoryGuard(root)
        self.guard.check()

    def has(self, held, available):
        status, free = f"RssAnon:\t {held * 1000} kB\n", f"MemAvailable:  {available * 1000} kB\n"
        (self._root / "proc/self/status").write_text(status)
        (self._root / "proc/meminfo").write_text(free + "SwapFree:  0 kB\n")


@pytest.fixture(autouse=True)
def every_look(monkeypatch):
    monkeypatch.setattr(_memory, "_SECONDS_BETWEEN_LOOKS", 0.0)


@pytest.mark.parametrize(
    ("limit", "held", "available", "stops"),
    [("max", 7000, 1300, False), ("max", 7500, 800, True), ("max", 400, 50, False),
     (2 * 10**9, 1700, 6000, False), (2 * 10**9, 1800, 6000, True)],
)  # fmt: skip
def test_it_stops_when_little_is_left_beside_its_growth(limit, held, available, stops, tmp_path):
    (machine := Machine(tmp_path, limit)).has(held, available)
    if stops:
        with pytest.raises(sh.StreamHawkesError, match=r"taken [\d,]+ MB.*`idle` or `max_keys`"):
            machine.guard.check()
    else:
        assert machine.guard.check() is None


def test_one_batch_of_too_many_keys_is_stopped_on_its_way(tmp_path, monkeypatch):
    machine, made = Machine(tmp_path), []

    def a_key_takes_a_gigabyte():
        made.append(None)
        machine.has(300 + 1000 * len(made), 8000 - 1000 * len(made))
        machine.guard.check()

    monkeypatch.setattr(_by_slot, "check_memory", a_key_takes_a_gigabyte)
    batch = Decoder("feed", "row", key="k").rows([{"time": n, "k": str(n)} for n in range(20)])
    with pytest.raises(sh.StreamHawkesError, match="memory is running out"):
        list(Processor(MODELS["weibull"], emit="seq").process(batch))
    assert len(made) == 8
