"""Commits without transactions, on a log in memory that is cut short and compacted at random."""

import random

import pytest
from aiokafka import TopicPartition
from streamhawkes.adapters.kafka import _clients
from streamhawkes.adapters.kafka._address import Address
from streamhawkes.adapters.kafka._store import Store

ADDRESS = Address("kafka://127.0.0.1:1/t", (), {"max.request.size": 1000})
KEYS = [None, "", "a", "a/1", "100%d", "head", "é"]


class CrashError(Exception):
    pass


class Log:
    """A topic that is always compacted, and takes only so many more messages."""

    def __init__(self, monkeypatch):
        self.last, self.room = {}, None

        async def read(store, end):
            return {
                key.removeprefix(b"0/"): value
                for key, value in self.last.items()
                if value is not None
            }

        monkeypatch.setattr(_clients, "send", self._send)
        monkeypatch.setattr(Store, "_read", read)

    async def _send(self, address, producer, topic, messages):
        for _, key, value, _ in messages:
            if self.room == 0:
                raise CrashError
            self.last[key], self.room = value, self.room and self.room - 1


class Owner:
    """A store, with the whole state that each of its commits stands for."""

    async def take_over(self):
        self.store = Store(ADDRESS, TopicPartition("state", 0), 0, None, transactional=False)
        if (loaded := next(await self.store.read(), None)) is None:
            self.store.require_unused()
        self.keys = dict(loaded.records) if loaded else {}
        return loaded and loaded.notes["name"]

    async def commit(self, rng, history):
        changes = {
            key: rng.randbytes(rng.choice([1, 500, 1200])) if rng.random() < 0.7 else None
            for key in rng.sample(KEYS, rng.randrange(4))
        }
        self.keys = {
            key: record for key, record in (self.keys | changes).items() if record is not None
        }
        history.append(self.keys)
        notes, changes = {"name": len(history) - 1}, self.keys if self.store.whole else changes
        await self.store.save(notes, bytes(rng.choice([1, 900])), changes)


@pytest.mark.parametrize("seed", range(20))
async def test_a_commit_that_is_cut_anywhere_leaves_itself_or_the_one_before(seed, monkeypatch):
    rng, log, history, last = random.Random(seed), Log(monkeypatch), [], None
    for _ in range(40):
        name = await (owner := Owner()).take_over()
        assert name in (last, len(history) - 1)
        assert owner.keys == ({} if name is None else history[name])
        last, log.room = name, rng.randrange(60)
        with pytest.raises(CrashError):  # noqa: PT012
            while True:
                await owner.commit(rng, history)
                last = len(history) - 1
    log.room = None
    await owner.take_over()
    await owner.commit(rng, history)
    assert sum(value is not None for value in log.last.values()) <= 3 * len(owner.keys) + 4


@pytest.mark.parametrize("seed", range(20))
async def test_owners_that_write_at_once_always_leave_one_of_their_commits(seed, monkeypatch):
    rng, _, history, owners = random.Random(seed), Log(monkeypatch), [], []
    for _ in range(200):
        name = await (new := Owner()).take_over()
        assert new.keys == (history[name] if history else {})
        owners = [*owners[-2:], new] if rng.random() < 0.2 or not owners else owners
        await rng.choice(owners).commit(rng, history)
