"""Incidents as posts to a URL, one line each."""

from collections.abc import Mapping
from urllib.parse import quote

import aiohttp

from streamhawkes import InputError

from ._pager import Page, Pager
from ._receiver import Receiver, split_url


class WebhookSink(Pager):
    """Posts each opening and closing of an incident as a JSON object, in order.

    The header ``Idempotency-Key`` is the same whenever the same line is sent again.

    Args:
        url: ``https://host/path``, or with ``http``. A user and a password in it are sent as basic
            authentication. Without them, STREAMHAWKES_WEBHOOK_TOKEN is sent as a bearer token.
        headers: more headers for each post.
        format: only ``"jsonl"``.

    >>> WebhookSink("https://ops:secret@pager.example/hooks/secret")  # For `incidents`.
    <the webhook at pager.example>
    """

    def __init__(
        self, url: str, *, headers: Mapping[str, str] | None = None, format: str = "jsonl"
    ) -> None:
        parts = split_url(url, "the webhook")
        if parts.scheme not in ("http", "https"):
            raise InputError("the URL of the webhook must begin with http:// or https://")
        super().__init__(
            Receiver(parts, "the webhook", "STREAMHAWKES_WEBHOOK_TOKEN", headers), format
        )

    def _next_pages(self) -> list[Page]:
        return [self._outbox[0]]

    async def _post(self, session: aiohttp.ClientSession, pages: list[Page]) -> None:
        (page,) = pages
        name = quote(f"{page.id}/{page.line['status']}")
        await self._receiver.post(session, page.line, {"Idempotency-Key": name})
