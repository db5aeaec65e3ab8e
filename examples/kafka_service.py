"""Forecast from one Kafka topic into another, with a decoder for messages that are not JSON.

    python examples/kafka_service.py localhost:9092

It fills a new topic with a simulated feed, follows it to its end, and reads the forecasts back.
"""

import asyncio
import json
import secrets
import struct
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from streamhawkes.adapters.kafka import KafkaSource

import streamhawkes as sh

MODEL = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=sh.ExpSum(weights=[0.6], decays=[3.0]))


async def fill(servers, topic):
    """Send two sensors' events, each time as eight bytes, and give their number."""
    admin = AIOKafkaAdminClient(bootstrap_servers=servers)
    await admin.start()
    await admin.create_topics([NewTopic(topic, num_partitions=2, replication_factor=1)])
    await admin.close()
    feeds = {b"north": sh.simulate(MODEL, 200, seed=1), b"south": sh.simulate(MODEL, 200, seed=2)}
    async with AIOKafkaProducer(bootstrap_servers=servers) as producer:
        for sensor, times in feeds.items():
            for time in times:
                await producer.send(topic, struct.pack(">d", time), key=sensor)
    return sum(map(len, feeds.values()))


async def main(servers):
    topic = f"sensors-{secrets.token_hex(3)}"
    count = await fill(servers, topic)
    source = KafkaSource(
        f"kafka://{servers}/{topic}",
        decode=lambda value: {"time": struct.unpack(">d", value)[0]},
        time="time",
        key="kafka.key",
    )
    pipeline = sh.Pipeline(source, MODEL, horizon=10, emit="expected_count")
    running = asyncio.create_task(pipeline.run(f"kafka://{servers}/{topic}-forecasts"))
    while pipeline.totals.records < count and not running.done():
        await asyncio.wait([running], timeout=0.1)
    pipeline.stop()
    await running

    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    async with AIOKafkaConsumer(
        f"{topic}-forecasts", bootstrap_servers=servers, **options
    ) as reader:
        records = [json.loads((await reader.getone()).value) for _ in range(count)]
    for sensor, last in sorted({record["key"]: record for record in records}.items()):
        print(f"{sensor}: {last['seq']} events; {last['expected_count']:.1f} due in the next 10")


if __name__ == "__main__":
    if len(sys.argv) == 2:
        asyncio.run(main(sys.argv[1]))
    else:
        print(__doc__)
