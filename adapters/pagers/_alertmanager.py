"""Incidents as alerts in Prometheus' Alertmanager: fired, sent again while open, and resolved.

Alertmanager keeps no alert through its own restart, and resolves one whose end has passed. So an
open incident is sent again and again, each time with an end that is some way ahead.
"""

import math
import re
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import islice
from typing import Any
from urllib.parse import parse_qsl

import aiohttp

from streamhawkes import InputError

from ._pager import Page, Pager
from ._receiver import Receiver, split_url

_SCHEMES = {"alertmanager": "http", "alertmanager+https": "https"}
_PORT = 9093
_OUR_LABELS = ("incident", "key", "kind")
_ALERTS_A_POST = 64
_SECONDS_TO_RESEND = 30.0
# In times between resendings: how long an alert fires without one, which a restart has to fit in;
# and how long an overdue one fires, which is longer than Alertmanager waits before it notifies.
_VALID_FOR, _OVERDUE_FOR = 20, 2


class AlertmanagerSink(Pager):
    """Keeps an alert firing for as long as its incident is open.

    Its labels are ``alertname="StreamhawkesIncident"``, `incident`, `kind` and `key`. The
    incident's other fields are annotations.

    Args:
        url: ``alertmanager://host:9093``, or ``alertmanager+https://host``, perhaps with a path
            prefix. The option ``resend`` is in seconds, and any other is a label of every alert:
            ``?team=ops``. A user and a password are sent as basic authentication. Without them,
            STREAMHAWKES_ALERTMANAGER_TOKEN is sent as a bearer token.
        headers: more headers for each post.
        format: only ``"jsonl"``.

    >>> AlertmanagerSink("alertmanager://localhost?team=ops&severity=page")  # For `incidents`.
    <Alertmanager at localhost:9093>
    """

    def __init__(
        self, url: str, *, headers: Mapping[str, str] | None = None, format: str = "jsonl"
    ) -> None:
        parts = split_url(url, "Alertmanager")
        if parts.scheme not in _SCHEMES:
            raise InputError(
                f"the URL of Alertmanager must begin with {':// or '.join(_SCHEMES)}://"
            )
        lacks_port = parts.port is None and parts.scheme == "alertmanager"
        endpoint = parts._replace(
            scheme=_SCHEMES[parts.scheme],
            netloc=f"{parts.netloc.removesuffix(':')}:{_PORT}" if lacks_port else parts.netloc,
            path=parts.path.rstrip("/").removesuffix("/api/v2/alerts") + "/api/v2/alerts",
            query="",
        )
        receiver = Receiver(endpoint, "Alertmanager", "STREAMHAWKES_ALERTMANAGER_TOKEN", headers)
        super().__init__(receiver, format)
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        self._seconds_to_resend = _seconds(options.pop("resend", _SECONDS_TO_RESEND), receiver)
        for name, value in options.items():
            if name in _OUR_LABELS or not (value and re.fullmatch(r"[a-zA-Z]\w*", name, re.ASCII)):
                raise InputError(
                    f"{receiver.name}: write each label as name=value, with a name of letters, "
                    f"digits and _ that is none of {', '.join(_OUR_LABELS)}"
                )
        self._labels = {"alertname": "StreamhawkesIncident", **options}

    def _enqueue(self, page: Page, opening: Page | None) -> None:
        """An incident that has come and gone in an outage would fire too briefly to page anyone."""
        has_lasted = not page.is_open and time.time() - page.since > self._seconds_to_resend
        if has_lasted and opening is not None and opening in self._outbox:
            self._outbox[self._outbox.index(opening)] = page._replace(is_overdue=True)
        else:
            self._outbox.append(page)

    def _next_pages(self) -> list[Page]:
        pages: dict[str, Page] = {}
        # One at a time after a failure, so that an alert which is refused holds up no other.
        for page in islice(self._outbox, _ALERTS_A_POST if self._problem is None else 1):
            if pages.setdefault(page.id, page) is not page:
                break
        return list(pages.values())

    async def _post(self, session: aiohttp.ClientSession, pages: list[Page]) -> None:
        await self._receiver.post(session, [self._alert(page) for page in pages])

    async def _resend(self, session: aiohttp.ClientSession) -> None:
        """Those whose openings are still in the outbox will be sent from there, in their turn."""
        waiting = {page.id for page in self._outbox}
        pages = [page for page in self._open.values() if page.id not in waiting]
        for first in range(0, len(pages), _ALERTS_A_POST):
            await self._post(session, pages[first : first + _ALERTS_A_POST])

    def _alert(self, page: Page) -> dict[str, Any]:
        line, now = page.line, max(time.time(), page.since)
        lasts = _VALID_FOR if page.is_open else _OVERDUE_FOR if page.is_overdue else 0
        labels = {"incident": page.id, "kind": line["kind"], "key": line["key"]}
        facts = {name: value for name, value in line.items() if name not in ("id", *labels)}
        whose = "the whole feed" if line["key"] is None else line["key"]
        return {
            "labels": self._labels | _as_text(labels),
            "annotations": {"summary": f"{line['kind']} in {whose}", **_as_text(facts)},
            # The incident's times are the feed's, which may be long past, or no dates at all.
            "startsAt": _timestamp(page.since),
            "endsAt": _timestamp(now + lasts * self._seconds_to_resend),
        }


def _seconds(given: str | float, receiver: Receiver) -> float:
    try:
        seconds = float(given)
    except ValueError:
        seconds = math.nan
    if not 0.1 <= seconds <= 3600:
        raise InputError(f"{receiver.name}: give resend as seconds, from 0.1 to 3600")
    return seconds


def _as_text(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(value) for name, value in values.items() if value is not None}


def _timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
