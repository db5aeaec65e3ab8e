"""Kafka as a source and a sink, which ``kafka://host:port/topic`` stands for everywhere."""

import logging

from ._sink import KafkaSink
from ._source import KafkaSource

__all__ = ["KafkaSink", "KafkaSource"]

# Without any handler, Python would print each of aiokafka's attempts to reconnect.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())
