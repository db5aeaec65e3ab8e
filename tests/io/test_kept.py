"""`keep` copies fields as they came, and what it does not copy cannot harm an event."""

import json

import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.io import Decoder

from feeds import MODEL, Live, lines, records_of

VALUES = [None, 7, -3, "007", "1.5", "", True, False, 10**20, 2.5, 1e-9, None, 2**60, "é", 0.1]


def written(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.mark.parametrize("count", [1, 10], ids=["parsed by Python", "parsed by polars"])
@pytest.mark.parametrize("form", ["lines", "document", "objects"])
async def test_each_kept_value_has_the_type_that_it_came_with(form, count, tmp_path):
    values = [value for value in VALUES for _ in range(count)]
    source = [{"time": n + 0.5, "id": 4, "a": {"b": value}} for n, value in enumerate(values)]
    if form == "lines":
        source = written(tmp_path / "in.jsonl", source)
    elif form == "document":
        (tmp_path / "in.json").write_text(json.dumps(source, indent=1))
        source = tmp_path / "in.json"
    await sh.Pipeline(source, MODEL, key="id", keep="a.b,id,time").run(tmp_path / "out.jsonl")
    records = lines(tmp_path / "out.jsonl")
    expected = [str(value) if value == 10**20 else value for value in values]
    assert repr([record["a.b"] for record in records]) == repr(expected)
    assert (records[0]["key"], records[0]["id"], records[0]["input.time"]) == ("4", 4, 0.5)


async def test_whole_numbers_are_floats_from_the_first_fraction_on_in_any_batches(tmp_path):
    rows = [{"time": n, "price": price} for n, price in enumerate([9, None, 9.5, 10, None])]
    for source in (rows, iter(rows), written(tmp_path / "in.jsonl", rows)):
        found = [record["price"] for record in await records_of(source, keep="price")]
        assert repr(found) == "[9, None, 9.5, 10.0, None]"
    await sh.Pipeline(rows, MODEL, keep="price").run(tmp_path / "out.parquet")
    assert pl.read_parquet(tmp_path / "out.parquet")["price"].to_list() == found


async def test_a_list_is_ignored_unless_it_is_kept_and_then_it_is_json(tmp_path):
    rows = [{"time": n, "price": 1.5, "tags": tags} for n, tags in enumerate([0, [], [1.5, "a"]])]
    source = written(tmp_path / "in.jsonl", rows)
    assert [record["price"] for record in await records_of(source, keep="price")] == [1.5] * 3
    kept = [record["tags"] for record in await records_of(source, keep="tags")]
    assert kept == [0, "[]", '[1.5,"a"]']
    messages = [json.dumps(row).encode() for row in rows]
    assert len(Decoder("", "offset", whole_rows=True).messages(messages, [0, 1, 2])[0]) == 3


@pytest.mark.parametrize("keep", ["price", "price,size"])
@pytest.mark.parametrize("in_file", [True, False])
async def test_a_field_is_added_up_whichever_are_kept(keep, in_file, tmp_path):
    rows = [{"time": n, "price": 1.5, "size": n + 0.5 * (n % 2)} for n in range(6)]
    source = written(tmp_path / "in.jsonl", rows) if in_file else rows
    alone = await records_of(source, sum="size")
    kept = [{name: row[name] for name in keep.split(",")} for row in rows]
    assert await records_of(source, sum="size", keep=keep) == list(map(dict.__or__, alone, kept))


async def test_bad_bytes_in_a_column_that_is_not_kept_do_no_harm(tmp_path):
    (source := tmp_path / "in.csv").write_bytes(b"time,price,note\n1,5,caf\xe9\n")
    assert [record["price"] for record in await records_of(source, keep="price")] == ["5"]
    with pytest.raises(sh.InputError, match="not valid UTF-8"):
        await records_of(source, keep="note")


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ('{"time":1,"price":0.5}\n', '{"time":2}\n{"time":3,"price":4}\n', "[0.5, None, 4.0]"),
        ("time,price\n1,5\n", "time,size\n2,1\n3,1\n", "['5', None, None]"),
    ],
)
async def test_a_kept_field_may_be_absent_after_a_rotation(
    before, after, expected, tmp_path, caplog
):
    source, out = tmp_path / "feed", tmp_path / "out.jsonl"
    options = {"follow": True, "keep": "price", "checkpoint": tmp_path / "state"}
    source.write_text(before)
    async with Live(source, out, **options) as live:
        await live.until(lambda: len(lines(out)) == 1)
    source.rename(tmp_path / "feed.1")
    source.write_text(after)
    async with Live(source, out, **options) as live:
        await live.until(lambda: len(lines(out)) == 3)
    assert repr([record["price"] for record in lines(out)]) == expected
    assert 'no "price" for `keep`' in caplog.text


def test_messages_keep_their_types_though_the_first_lacks_the_field():
    decoder = Decoder("", "offset", whole_rows=True, keep=["price"])
    messages = [b'{"time":1}', b'{"time":2,"price":3}', b'{"time":3,"price":"x"}']
    batches = decoder.messages(messages, [0, 1, 2])
    assert [price for batch in batches for price in batch.columns["price"]] == [None, 3, "x"]


async def test_a_table_s_amounts_are_read_as_its_marks_are(tmp_path):
    rows = [{"time": n, "size": n + 0.125} for n in range(1, 9)]
    lines_ = (f"{row['time']};{row['size']}\n".replace(".", ",") for row in rows)
    (source := tmp_path / "in.csv").write_text("time;Size \n" + "".join(lines_))
    assert await records_of(source, sum="size") == await records_of(rows, sum="size")
    source.write_text('time,size\n1,5\n2,"1,125"\n')
    with pytest.raises(sh.InputError, match=r"line 3.*decimals or thousands"):
        await records_of(source, sum="size")


async def test_a_misspelt_sum_stops_a_run_before_any_row_is_set_aside(tmp_path):
    (source := tmp_path / "in.csv").write_text("time,size\n1,5\n2,6\n")
    with pytest.raises(sh.InputError, match='no column "sise"; pass `sum` with one of'):
        await records_of(source, sum="sise", dead_letter=(letters := tmp_path / "dead.jsonl"))
    assert not letters.exists()
