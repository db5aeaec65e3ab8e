"""A run on files is killed, and a rerun ends with the bytes of an undisturbed one."""

import errno
import json
import shutil
import signal

import numpy as np
import polars as pl
import pytest
import victim

import streamhawkes as sh
from streamhawkes.io.formats import _parser
from streamhawkes.stream.store import _folder as _checkpoints

from feeds import MODEL, Live, keyed, lines, records_of
from support import MODELS, ROOT, cli, hawkes


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(_parser, "CHUNK_BYTES", victim.CHUNK_BYTES)


def messy_file(folder, each):
    """Events a little out of order, with some that are unreadable, late or absurd."""
    frame, rng = keyed(3, each), np.random.default_rng(1)
    frame = frame[np.argsort(frame["time"].to_numpy() + rng.uniform(0, 1, len(frame)))]
    rows = frame.write_csv().splitlines()
    for number, row in enumerate(range(500, len(rows), 700)):
        rows.insert(row, ["oops,k0", "0.001,k1", "1e15,k2", '"open,k0'][number % 4])
    (folder / "in.csv").write_text("\n".join([*rows, ""]))
    return folder / "in.csv"


def outputs(folder, name, suffix="jsonl"):
    return folder / f"{name}.{suffix}", {"dead_letter": folder / f"{name}-dead.{suffix}"}


@pytest.mark.parametrize(
    ("learn", "suffix"), [("off", "csv"), ("online", "jsonl"), ("window", "jsonl")]
)
@pytest.mark.slow
async def test_kills_at_every_step_and_at_random_change_no_byte(learn, suffix, tmp_path):
    source, shared = messy_file(tmp_path, 9000), {"key": "id", "lateness": 1.0, "learn": learn}
    calm, calm_dead = outputs(tmp_path, "calm", suffix)
    await sh.Pipeline(source, MODEL, **shared, **calm_dead).run(calm)
    out, dead = outputs(tmp_path, "out", suffix)
    options = {**shared, **dead, "checkpoint": tmp_path / "state", "checkpoint_interval": 0}
    rng = np.random.default_rng(len(learn))
    for step in victim.STEPS:
        count = int(rng.integers(2, 4))
        assert victim.run(source, out, MODEL, options, step, count) == -signal.SIGKILL, step
    for delay in rng.uniform(0, 0.03, 2):
        assert victim.run(source, out, MODEL, options, "at some moment", delay) == -signal.SIGKILL
    assert 0 < out.stat().st_size < calm.stat().st_size
    for _ in range(2):  # A rerun of a finished run changes nothing either.
        await sh.Pipeline(source, MODEL, **options).run(out)
        assert out.read_bytes() == calm.read_bytes()
        assert dead["dead_letter"].read_bytes() == calm_dead["dead_letter"].read_bytes()
    assert dead["dead_letter"].read_text().count("future") > 5
    if learn != "off":
        assert lines(out)[-1]["model_version"] > 1


@pytest.mark.slow
async def test_a_full_disk_stops_the_run_and_loses_nothing(tmp_path):
    keyed(2, 2000).write_csv(source := tmp_path / "in.csv")
    await sh.Pipeline(source, MODEL, key="id").run(tmp_path / "calm.jsonl")
    options = {"key": "id", "checkpoint": tmp_path / "state", "checkpoint_interval": 0}
    out = tmp_path / "out.jsonl"
    assert victim.run(source, out, MODEL, options, "on a full disk", 500_000) == errno.EFBIG
    await sh.Pipeline(source, MODEL, **options).run(out)
    assert out.read_bytes() == (tmp_path / "calm.jsonl").read_bytes()


class Interrupted:
    """A run on a file that failed at its fourth checkpoint, for want of room."""

    def __init__(self, folder, monkeypatch):
        self.source, self.out, self.state = folder / "in.csv", folder / "out.csv", folder / "state"
        self._monkeypatch = monkeypatch
        keyed(2, 2000).with_columns(pl.col("time").round(1)).write_csv(self.source)

    async def run(self, model=MODEL, **options):
        options = {"key": "id", "checkpoint": self.state, "checkpoint_interval": 0, **options}
        return await sh.Pipeline(self.source, model, **options).run(self.out)

    async def fail(self, model=MODEL, **options):
        """Give the bytes of an undisturbed run, and leave those of an interrupted one."""
        await self.run(model, **options, checkpoint=None)
        calm, update = self.out.read_bytes(), _checkpoints._update

        def no_room(path, changes, number, *args, **options):
            if number == 3:
                raise OSError(errno.ENOSPC, "No space left on device")
            update(path, changes, number, *args, **options)

        with self._monkeypatch.context() as patch:
            patch.setattr(_checkpoints, "_update", no_room)
            with pytest.raises(OSError, match=r"No space.*3\.checkpoint"):
                await self.run(model, **options)
        return calm


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    monkeypatch.setattr(_parser, "CHUNK_BYTES", 1 << 13)
    return Interrupted(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    "options",
    [{"model": MODELS["weibull"], "emit": "intensity"}, {"ties": "spread"}, {"idle": 3.0},
     {"every": 25.0, "lateness": 2.0}, {"model": None}],
    ids=str,
)  # fmt: skip
@pytest.mark.slow
async def test_every_stage_is_in_the_checkpoint(options, interrupted):
    calm = await interrupted.fail(**options)
    await interrupted.run(**options)
    assert interrupted.out.read_bytes() == calm


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-5000],
        lambda data: data.replace(b"=k1", b"=k2"),
        lambda data: data.replace(b"offset", b"offsez"),
        bytes,
    ],
)
async def test_a_damaged_checkpoint_falls_back_and_says_so(damage, interrupted, caplog):
    calm = await interrupted.fail()
    last = max(interrupted.state.glob("*.checkpoint"))
    last.write_bytes(b"" if damage is bytes else damage(last.read_bytes()))
    await interrupted.run()
    assert f"{last.name} is damaged; falling back" in caplog.text
    assert interrupted.out.read_bytes() == calm


async def test_what_does_not_fit_the_checkpoint_is_refused_by_name_and_harms_nothing(interrupted):
    calm = await interrupted.fail()
    events, written = interrupted.source.read_text(), interrupted.out.read_bytes()

    async def refused(message, **options):
        with pytest.raises(sh.InputError, match=message):
            await interrupted.run(**options)

    await refused(r'`key="id"` \(now None\)', key=None)
    await refused(r'`ties="merge"` \(now "spread"\)', ties="spread")
    await refused(r'`time_unit=None` \(now "ms"\)', time_unit="ms")
    for other in (events.replace("k1", "k7"), "".join(events.splitlines(True)[:20])):
        interrupted.source.write_text(other)
        await refused("in.csv: the checkpoint is of another input")
    assert interrupted.out.read_bytes() == written
    interrupted.source.write_text(events)
    interrupted.out.write_bytes(written.replace(b"k1", b"k7"))
    await refused("out.csv is not the output")
    interrupted.out.write_bytes(written)
    await interrupted.run()
    assert interrupted.out.read_bytes() == calm

    last = max(interrupted.state.glob("*.checkpoint"))
    last.write_bytes(last.read_bytes().replace(b'"format": 3', b'"format": 9'))
    await refused("has format 9")
    for path in interrupted.state.glob("*.checkpoint"):
        path.write_bytes(b"")
    await refused("every checkpoint .* is damaged")


async def test_parquet_is_refused_as_it_cannot_be_continued(tmp_path):
    with pytest.raises(sh.InputError, match="JSON Lines or CSV"):
        await sh.Pipeline([1.0], MODEL, checkpoint=tmp_path).run(tmp_path / "out.parquet")


async def test_a_second_process_on_the_folder_is_refused(tmp_path):
    MODEL.save(tmp_path / "m.json")
    (source := tmp_path / "in.csv").write_text("time\n1\n")
    out = tmp_path / "out.jsonl"
    async with Live(source, out, follow=True, checkpoint=tmp_path / "state") as live:
        await live.until(lambda: lines(out))
        done = cli(
            "run", source, "-m", "m.json", "--checkpoint", "state", "--to", out, cwd=tmp_path
        )
    assert done.returncode == 1
    assert "error: another process is using the checkpoint folder state" in done.stderr
    assert len(lines(out)) == 1


async def test_a_feed_that_cannot_be_read_again_goes_on_from_its_state(tmp_path):
    out = tmp_path / "out.jsonl"
    for times in ([1.0, 2.0], [2.0, 3.0]):
        await sh.Pipeline(iter(times), MODEL, checkpoint=tmp_path / "state").run(out)
        with out.open("a") as file:
            file.write('{"cut": "short')
    whole = out.read_text().splitlines()[:-1]
    assert list(map(json.loads, whole)) == await records_of([1.0, 2.0, 3.0])


SLOWER = hawkes(0.3, [0.4, 0.3], [0.05, 3.0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
async def test_random_kills_across_rollouts_give_each_record_once(seed, tmp_path):
    keyed(5, 6000, seed).write_csv(source := tmp_path / "in.csv")
    options = {"key": "id", "checkpoint": tmp_path / "state", "checkpoint_interval": 0}
    rng, outputs = np.random.default_rng(seed), [tmp_path / "a.jsonl", tmp_path / "b.jsonl"]
    models = [MODEL, SLOWER, {"k0": MODELS["weibull"], None: SLOWER}]
    for _ in range(7):
        step, model = rng.choice([*victim.STEPS, "at some moment"]), models[rng.integers(3)]
        when = rng.uniform(0, 0.03) if step == "at some moment" else int(rng.integers(1, 4))
        changed = {**options, "horizon": rng.uniform(1, 5), "learn": rng.choice(["off", "online"])}
        out = outputs[rng.integers(2)]
        assert victim.run(source, out, model, changed, step, when) == -signal.SIGKILL
    for out in outputs:
        await sh.Pipeline(source, MODEL, **options).run(out)
    found = pl.DataFrame([record for out in outputs for record in lines(out)]).sort("key", "seq")
    calm = pl.DataFrame(await records_of(source, key="id")).sort("key", "seq")
    assert found.select("key", "seq", "time").equals(calm.select("key", "seq", "time"))
    assert found.select((pl.col("model_version").diff().over("key") >= 0).all()).item()
    assert found["model_version"].max() > 2


@pytest.mark.slow
@pytest.mark.parametrize("step", list(victim.STEPS)[2:])
async def test_a_kill_during_a_migration_loses_nothing(step, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = ROOT / "tests/stored/format-1"
    case = json.loads((stored / "runs/cases.json").read_text())["hawkes-online"]
    shutil.copy(stored / f"events/{case['events']}.csv", source := tmp_path / "feed.csv")
    options, model = case["options"], sh.load(stored / f"models/{case['model']}.json")
    options = {name: options[name] for name in ("time", "key")} | {"checkpoint_interval": 0}
    for name in ("calm", "killed"):
        shutil.copytree(stored / "runs/hawkes-online/state", name)
    killed = {**options, "checkpoint": tmp_path / "killed"}
    assert victim.run(source, tmp_path / "killed.jsonl", model, killed, step, 1) == -signal.SIGKILL
    for name in ("calm", "killed"):
        await sh.Pipeline(source, model, **options, checkpoint=name).run(f"{name}.jsonl")
    assert lines(tmp_path / "killed.jsonl") == lines(tmp_path / "calm.jsonl")
    assert len(lines(tmp_path / "calm.jsonl")) == case["next"]["records"]


async def test_another_output_takes_over_and_the_old_one_is_cut_back(interrupted):
    calm = pl.read_csv(await interrupted.fail())
    first, interrupted.out = interrupted.out, interrupted.out.with_name("new.jsonl")
    await interrupted.run()
    both = pl.concat([pl.read_csv(first), pl.read_ndjson(interrupted.out)])
    assert 0 < len(pl.read_csv(first)) < len(calm)
    assert both.select("key", "seq").equals(calm.select("key", "seq"))


async def test_a_copy_of_a_checkpoint_leaves_the_originals_output_alone(interrupted):
    await interrupted.fail()
    first, written = interrupted.out, interrupted.out.read_bytes()
    interrupted.out, copy = first.with_name("new.csv"), first.with_name("copy")
    await interrupted.run(checkpoint=shutil.copytree(interrupted.state, copy))
    assert first.read_bytes() == written


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz"])
async def test_a_csv_file_whose_columns_change_goes_on_in_a_new_part(suffix, interrupted, caplog):
    interrupted.out = interrupted.out.with_suffix(suffix)
    calm = pl.read_csv(await interrupted.fail())
    for _ in range(2):
        await interrupted.run(emit="wait_q90")
    first, second = map(pl.read_csv, sorted(interrupted.out.parent.glob("out*")))
    assert f"go on in {interrupted.out.with_name('out.part2')}{suffix}" in caplog.text
    assert (first.columns, second.columns) == (calm.columns, ["key", "seq", "time", "wait_q90"])
    assert first["seq"].append(second["seq"]).equals(calm["seq"])


@pytest.mark.parametrize(("before", "after"), [(None, "price"), ("size", "price"), ("size", None)])
async def test_a_rerun_may_keep_other_columns(before, after, tmp_path):
    feed, found = tmp_path / "feed.csv", []
    for rows, keep in (("1,5,10\n", before), ("1,5,10\n2,6,11\n", after)):
        feed.write_text("time,size,price\n" + rows)
        found = await records_of(feed, checkpoint=tmp_path / "state", emit="seq", keep=keep)
    assert found == [{"seq": 2, "price": "11"} if after else {"seq": 2}]
