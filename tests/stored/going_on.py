"""How to go on from each kind of stored file. `make.py` records what the tests then compare.

It uses only the public API, so that it runs on the release that wrote the files and on later ones.
"""

import asyncio
import base64
import hashlib
import inspect
import json
import math
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

import streamhawkes as sh
from streamhawkes import counts
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

# The stored counts are the model's own, which earlier releases gave without being asked.
OF_THE_MODEL = (
    {"forecast": "model"} if "forecast" in inspect.signature(Processor).parameters else {}
)
FORMATS = sorted(Path(__file__).parent.glob("format-*"))
PATIENCE = 120
FIRST_DATE = datetime(2024, 1, 2, 9, 30, tzinfo=UTC)
# What stands in a stored checkpoint for the folder in which it was made.
NOWHERE = "/FOLDER"


def read(path):
    return json.loads(path.read_text())


def cases(kind):
    """The parameters (format's folder, name, case) of each case in the folders of this kind."""
    return [
        pytest.param(folder, name, case, id=f"{folder.name}-{name}")
        for folder in FORMATS
        if (folder / kind).exists()
        for name, case in read(folder / kind / "cases.json").items()
    ]


def plain(value):
    """A value as JSON holds it, with ten digits."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) else str(value)
    return value


def assert_same(found, expected, where="value"):
    """Equal, but for rounding in the floats and for names that a later release has added."""
    if isinstance(expected, dict):
        for name, item in expected.items():
            assert name in found, f"{where} has no {name}"
            assert_same(found[name], item, f"{where}[{name!r}]")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for k, item in enumerate(expected):
            assert_same(found[k], item, f"{where}[{k}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-9), where
    else:
        assert found == expected, where


def model_of(folder, name):
    """The model of this name, or the folder `fleet`; None for a cold start."""
    if name == "fleet":
        return sh.Fleet.load(folder / "fleet")
    return name and sh.load(folder / f"models/{name}.json")


def events_of(folder, name):
    return pl.read_csv(folder / f"events/{name}.csv")


def write_feed(folder, name, rows=None):
    """Put the first rows of the events in feed.csv, in the working directory."""
    lines = (folder / f"events/{name}.csv").read_bytes().splitlines(keepends=True)
    Path("feed.csv").write_bytes(b"".join(lines[: rows and rows + 1]))


def learning(learn):
    """A way to learn, of a word or of a class's name with its settings."""
    if isinstance(learn, list):
        return getattr(sh, learn[0])(**learn[1])
    return learn


def stream(folder, case, rows=None, checkpoint="state"):
    """The records, dead letters and totals of a case's first rows, run in the working directory."""
    write_feed(folder, case["events"], rows)
    options = case["options"] | OF_THE_MODEL | {"learn": learning(case["options"].get("learn"))}
    model = model_of(folder, case["model"])
    pipeline = sh.Pipeline("feed.csv", model, checkpoint=checkpoint, **options)

    async def batches():
        return [batch async for batch in pipeline.batches()]

    made = asyncio.run(batches())
    letters = [[letter.reason, letter.place] for batch in made for letter in batch.dead_letters]
    names = "events", "records", "merged", "keys", "dead_letters"
    totals = {name: getattr(pipeline.totals, name) for name in names}
    return pl.concat([batch.frame for batch in made]), {"letters": letters, "totals": totals}


def relocate(checkpoints, old, new):
    """Name another folder in the paths that these checkpoints hold. Format 1 holds none."""
    for path in Path(checkpoints).glob("*.checkpoint"):
        if not path.read_bytes().startswith(b"SQLite"):
            continue
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            (state,) = database.execute("SELECT state FROM head").fetchone()
            seal, notes, arrays = state.split(b"\n", 2)
            body = notes.replace(str(old).encode(), str(new).encode()) + b"\n" + arrays
            seal = json.dumps(json.loads(seal) | {"sha256": hashlib.sha256(body).hexdigest()})
            database.execute("UPDATE head SET state = ?", [seal.encode() + b"\n" + body])
            database.execute("VACUUM")


def thinned(records):
    """Each key's first records, and a few of the rest. An error in a state would show in these."""
    number, last = pl.int_range(pl.len()).over("key"), pl.len().over("key") - 1
    kept = (number < 4) | (number % 25 == 0) | (number == last)
    if "alert" in records.columns:
        kept |= pl.col("alert").is_not_null()
    return records.filter(kept)


def command(*words):
    """Run the command line in the working directory, and give what it logs."""
    done = subprocess.run(
        [sys.executable, "-m", "streamhawkes", *map(str, words)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def records_of(model, times):
    """The first records of a saved model on these times."""

    async def records():
        return [
            record async for record in sh.Pipeline(times, model, emit="intensity,expected_count")
        ]

    return plain(asyncio.run(records()))


# States that an adapter keeps

READING = ("time", "key", "type", "mark")
PIPELINE_ONLY = {"checkpoint_interval", "dead_letter"}


def thirds(folder, case):
    """A case's events in three batches. `b` sits out the second, and `d` has only the first."""
    events = events_of(folder, case["events"]).head(480)
    turns = ["aabad", "aac", "abac"]
    keys = [turns[row // 160][row % len(turns[row // 160])] for row in range(len(events))]
    return list(events.with_columns(id=pl.Series(keys)).iter_slices(160))


def split_options(case):
    """The options by which a case's events are read, and those by which they are processed."""
    options = case["options"] | OF_THE_MODEL | {"learn": learning(case["options"].get("learn"))}
    options = {name: options[name] for name in options.keys() - PIPELINE_ONLY}
    return {name: options.pop(name) for name in READING if name in options}, options


def process(folder, case, events, state=None):
    """The records of a `Processor` that starts from this state, and what it then saves."""
    reading, options = split_options(case)
    first = case.get("replaces") if state is None else None
    processor = Processor(model_of(folder, first or case["model"]), tolerant=True, **options)
    if state is not None:
        assert processor.restore(state, reading, "the state", "start again") == {"row": 160}
    batch = Decoder("feed", "row", **reading).rows(events)
    records = pl.concat([made.frame for made in processor.process(batch)])
    if first:
        processor.deploy(model_of(folder, case["model"]))
    return records, processor.save({"row": 160}, reading)


class Partition:
    """A source that keeps a head and a record for each key, as the Kafka adapter does."""

    live = False

    def __init__(self, head=None, records=()):
        self.head, self.records = head, dict(records)

    def go_on(self, folder, case, events, model=None):
        """The records of these events, from a new pipeline that takes up what is kept here."""
        reading, options = split_options(case)
        self._batch = Decoder("feed", "row", **reading).rows(events)
        model = model_of(folder, model or case["model"])
        pipeline = sh.Pipeline(self, model, dead_letter="dead.jsonl", **options)

        async def frames():
            return [made.frame async for made in pipeline.batches()]

        return pl.concat(asyncio.run(frames()))

    def batches(self):
        raise AssertionError("a pipeline does not read a source that drives its partitions")

    async def drive_partitions(self, run):
        lane = run.open(0)
        if self.head is not None:
            await lane.resume(self.head, "the state", "start again", list(self.records.items()))
        async for records in lane.feed(self._batch, 0.0):
            yield records
        await lane.commit_changes(self._store, everything=self.head is None)

    async def _store(self, head, changes):
        records = self.records | dict(changes)
        self.head, self.records = head, {key: data for key, data in records.items() if data}


# Pickles


def samples(folder, case):
    """A case's events as river's samples."""
    events = events_of(folder, case["events"]).filter(id="a").drop("id").to_dicts()
    if case.get("dated"):
        first = FIRST_DATE if case["dated"] == "utc" else FIRST_DATE.replace(tzinfo=None)
        return [event | {"time": first + timedelta(seconds=event["time"])} for event in events]
    return events


def teach(estimator, folder, case, rows):
    """Give a river estimator these rows of its case, and return its answer before each."""
    if case["asks"] == "forecast":
        series = counts.bin_events(events_of(folder, case["events"])["time"].to_numpy(), 1.0)
        steps = [((3,), (count,)) for count in series.tolist()]
    elif case["asks"] == "predict_one":
        steps = [((x,), (x, k % 3)) for k, x in enumerate(samples(folder, case))]
    else:
        steps = [((x,), (x,)) for x in samples(folder, case)]
    answers = []
    for question, lesson in steps[rows]:
        answers.append(getattr(estimator, case["asks"])(*question))
        estimator.learn_one(*lesson)
    return answers


def river_answers(estimator, folder, case):
    """What an estimator says from the case's cut on."""
    answers = teach(estimator, folder, case, slice(case["cut"], case["end"]))
    found = {"first": answers[:3], "later": answers[:2:-20]}
    if model := getattr(estimator, "learnt_model", None):
        found["model"] = model.model_dump(mode="json", exclude={"linear"})
    return plain(found)


def arrays(folder, case, rows):
    """The times of these rows of a case's main key, and their types or marks as keywords."""
    events = events_of(folder, case["events"]).filter(id="a")[rows]
    labels = {
        f"{label}s": events[label].to_numpy() for label in ("type", "mark") if label in events
    }
    return events["time"].to_numpy(), labels


def forecasts(state):
    return {
        "time": state.time,
        "events": state.events,
        "expected_wait": state.expected_wait(),
        "expected_count": state.expected_count(2.0),
        "model": state.model.to_dict(),
    }


def member(value, name):
    """The value of an attribute, or of a method that needs no argument."""
    found = getattr(value, name)
    found = found() if callable(found) else found
    return plain(found.to_dict() if isinstance(found, sh.Model) else found)


def answers(value, folder, case):
    """What a model, a state or a result says when it is used."""
    if isinstance(value, counts.INARMA):
        series = [1, 0, 3, 2, 0, 1, 4]
        found = {"mean": value.mean, "acf": counts.acf(value, 3), "fields": value.model_dump()}
        return plain(found | {"log_likelihood": counts.log_likelihood(value, series)})
    if isinstance(value, sh.Fleet):
        models = {key: model.to_dict() for key, model in value.items()}
        return plain({"models": models, "default": value.default.to_dict()})
    if "says" in case:
        return {name: member(value, name) for name in case["says"]}
    if isinstance(value, sh.FitResult):
        test = value.goodness_of_fit()
        return plain({"result": value.to_dict(), "ks": test.ks_statistic, "gain": test.gain})
    if isinstance(value, sh.Model):
        times, labels = arrays(folder, case, slice(50))
        likelihood = sh.log_likelihood(value, times, **labels)
        return plain({"model": value.to_dict(), "log_likelihood": likelihood})
    found = {"before": forecasts(value)}
    times, labels = arrays(folder, case, slice(case["cut"], None))
    # One event and many go different ways, and the first works in place on the state's arrays.
    found["one"] = value.update(
        float(times[0]), **{k[:-1]: column[0] for k, column in labels.items()}
    )
    updates = value.update_many(times[1:], **{k: column[1:] for k, column in labels.items()})
    found |= {"intensity": updates.intensity[::40], "log_score": updates.log_score.sum()}
    return plain(found | {"after": forecasts(value)})


# Kafka

GROUP = "streamhawkes.in.out"
TOPICS = {"in": {}, "out": {}, f"{GROUP}.state": {"cleanup.policy": "compact"}}
PARTITIONS = 2
# So small that a state takes several messages.
KAFKA_CONFIG = {"max.request.size": "4000"}


def to_line(message):
    """A message as JSON can hold it. A value that is not text is in base 64."""
    line = {"partition": message.partition, "key": message.key.decode()}
    line["headers"] = [[name, value.decode()] for name, value in message.headers]
    if message.value is None or (message.value.isascii() and b"\0" not in message.value):
        return line | {"value": None if message.value is None else message.value.decode()}
    return line | {"base64": base64.b64encode(message.value).decode()}


def read_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


async def create_topics(address, names):
    admin = AIOKafkaAdminClient(bootstrap_servers=address)
    await admin.start()
    try:
        await admin.create_topics(
            [NewTopic(name, PARTITIONS, 1, topic_configs=TOPICS[name]) for name in names]
        )
    finally:
        await admin.close()


async def send(address, topic, lines):
    async with AIOKafkaProducer(bootstrap_servers=address) as producer:
        for line in lines:
            if "base64" in line:
                value = base64.b64decode(line["base64"])
            else:
                value = None if line["value"] is None else line["value"].encode()
            headers = [(name, text.encode()) for name, text in line["headers"]]
            key, partition = line["key"].encode(), line["partition"]
            await producer.send_and_wait(topic, value, key, partition, headers=headers)


async def committed(address, offsets=None):
    """The group's offsets in the input, after committing these."""
    partitions = [TopicPartition("in", number) for number in range(PARTITIONS)]
    options = {"group_id": GROUP, "enable_auto_commit": False}
    async with AIOKafkaConsumer(bootstrap_servers=address, **options) as consumer:
        consumer.assign(partitions)
        if offsets:
            await consumer.commit(dict(zip(partitions, offsets, strict=True)))
        return [await consumer.committed(partition) for partition in partitions]


async def messages(address, topic, count=0, worker=None):
    """A topic's committed messages by partition: at least `count`, then all until a silence."""
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    found = []
    async with AIOKafkaConsumer(bootstrap_servers=address, **options) as consumer:
        consumer.assign([TopicPartition(topic, number) for number in range(PARTITIONS)])
        async with asyncio.timeout(PATIENCE):
            while (more := await consumer.getmany(timeout_ms=700)) or len(found) < count:
                assert worker is None or not worker.done(), worker.result()
                found += [to_line(message) for part in more.values() for message in part]
    return sorted(found, key=lambda line: line["partition"])


async def work(address, folder, count):
    """Run a worker until the output has so many records, stop it, and give the whole output."""
    from streamhawkes.adapters.kafka import KafkaSource

    case = read(folder / "kafka/case.json")
    url = f"kafka://{address}/in?guarantee=exactly-once"
    source = KafkaSource(url, config=KAFKA_CONFIG, time="time", key="id")
    pipeline = sh.Pipeline(
        source, model_of(folder, case["model"]), **case["options"] | OF_THE_MODEL
    )
    worker = asyncio.create_task(pipeline.run(f"kafka://{address}/out"))
    try:
        await messages(address, "out", count, worker)
    finally:
        pipeline.stop()
        await asyncio.wait_for(worker, PATIENCE)
    return await messages(address, "out", count)


# Spark


def micro_batch(session, folder, checkpoint):
    """The records of the query's next micro-batch.

    The source counts rows, and a row's number picks its event. Unlike a file source or sink, that
    leaves no path in the checkpoint.
    """
    from pyspark.sql import functions
    from streamhawkes.adapters.spark import forecast

    case, made = read(folder / "spark/case.json"), []
    events = events_of(folder, case["events"]).head(2 * case["cut"])
    numbers = session.readStream.format("rate-micro-batch").option("rowsPerBatch", case["cut"])
    row = functions.col("value").cast("int")
    columns = [
        functions.get(functions.lit(column.to_list()), row).alias(column.name) for column in events
    ]
    records = forecast(
        numbers.load().select(*columns),
        model_of(folder, case["model"]),
        time="time",
        key="id",
        **case["options"] | OF_THE_MODEL,
    )
    writer = records.writeStream.foreachBatch(lambda frame, _: made.extend(frame.collect()))
    query = writer.option("checkpointLocation", str(checkpoint)).trigger(once=True).start()
    query.awaitTermination()
    return pl.DataFrame([row.asDict() for row in made], infer_schema_length=None).sort("key", "seq")
