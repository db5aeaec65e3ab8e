"""The other end of a pager. Any part of its URL may be a secret, so only its host is ever shown."""

import base64
import json
import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import SplitResult, unquote_to_bytes, urlsplit

import aiohttp
from yarl import URL

from streamhawkes import InputError

_SECONDS_TO_ANSWER = 10.0
# These answers find fault with what was sent. Any other failure is the receiver's, or the URL's.
_REFUSALS = (400, 413, 422)


class NotDeliveredError(Exception):
    """A post has failed. The message holds no secret.

    Attributes:
        is_refusal: whether the receiver might take something else.
    """

    def __init__(self, problem: str, *, is_refusal: bool = False) -> None:
        super().__init__(problem)
        self.is_refusal = is_refusal


def split_url(url: str, what: str) -> SplitResult:
    """The parts of a URL that has a host. An error does not repeat it."""
    try:
        parts = urlsplit(url)
        is_usable = bool(parts.hostname and parts.hostname.encode("idna")) and parts.port != 0
    except ValueError:
        is_usable = False
    if not (is_usable and re.fullmatch("[!-~]+", url)) or "#" in url:
        raise InputError(
            f"the URL of {what} cannot be read; give it a host, and percent-encode spaces, "
            "letters that are not ASCII, and any / ? # or @ in a password"
        )
    return parts


class Receiver:
    """Posts JSON to one URL, with its credentials or the token in an environment variable."""

    def __init__(
        self, url: SplitResult, what: str, token_variable: str, headers: Mapping[str, str] | None
    ) -> None:
        credentials, _, host = url.netloc.rpartition("@")
        self.name = f"{what} at {host}"
        # A signed URL must go out as it was written.
        self._url = URL(url._replace(netloc=host).geturl(), encoded=True)
        self._headers = {"Content-Type": "application/json"}
        if credentials:
            pair = unquote_to_bytes(credentials if ":" in credentials else f"{credentials}:")
            self._headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        elif token := os.environ.get(token_variable, "").strip():
            self._headers["Authorization"] = f"Bearer {token}"
        self._headers |= headers or {}
        for name, value in self._headers.items():
            if not (re.fullmatch(r"[\w-]+", name, re.ASCII) and re.fullmatch("[ -~]*", value)):
                raise InputError(
                    f"{self.name}: {token_variable} or a header is not one line of plain ASCII"
                )

    def session(self) -> aiohttp.ClientSession:
        """Connections for `post`, which the caller closes."""
        timeout = aiohttp.ClientTimeout(total=_SECONDS_TO_ANSWER)
        return aiohttp.ClientSession(headers=self._headers, timeout=timeout)

    async def post(
        self, session: aiohttp.ClientSession, body: Any, headers: Mapping[str, str] | None = None
    ) -> None:
        """Raise `NotDeliveredError` unless the answer is a success."""
        data = json.dumps(body).encode()
        try:
            # A redirection would turn the post into a GET, or take the secrets elsewhere.
            request = session.post(self._url, data=data, headers=headers, allow_redirects=False)
            async with request as answer:
                status = answer.status
        except TimeoutError:
            raise NotDeliveredError(f"no answer in {_SECONDS_TO_ANSWER:g} s") from None
        except aiohttp.ClientError as error:  # Its message may hold the URL.
            raise NotDeliveredError(type(error).__name__) from None
        if not 200 <= status < 300:
            raise NotDeliveredError(f"HTTP {status}", is_refusal=status in _REFUSALS)
