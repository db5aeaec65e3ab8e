"""Sinks that page someone about incidents: an HTTP webhook, and Prometheus' Alertmanager."""

from ._alertmanager import AlertmanagerSink
from ._webhook import WebhookSink

__all__ = ["AlertmanagerSink", "WebhookSink"]
