"""Where a server listens, and whom it answers."""

import hmac
import ipaddress
import re
import socket
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import NamedTuple, Self
from urllib.parse import urlsplit

from streamhawkes._base import InputError
from streamhawkes.serve._answers import Refusal

# What a header can carry, and too long to be guessed.
_TOKEN = re.compile(r"[!-~]{16,512}")
_HOST_HEADER = re.compile(r"(?:\[([^\]]*)\]|([^:]*))(?::\d+)?")


class Address(NamedTuple):
    """A host and a port, and the keyword that gave them."""

    host: str
    port: int
    keyword: str

    @classmethod
    def of(cls, given: int | str, keyword: str) -> Self:
        """From a port on loopback, or from ``host:port``."""
        try:
            parts = urlsplit(f"//{given}" if ":" in str(given) else f"//:{given}")
            host, port = parts.hostname or "127.0.0.1", parts.port
        except ValueError:
            port = None
        if port is None:
            raise InputError(f"{keyword} is {given!r}; give a port, or host:port")
        return cls(host, port, keyword)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            cause = str(error.strerror).partition(" (")[0]  # The rest repeats the address.
            raise InputError(
                f"cannot serve at {self} ({cause}); give another `{self.keyword}`"
            ) from None


@dataclass(frozen=True)
class Access:
    """Who may ask at an address: whoever has the token, or with none, this machine's programs.

    A web page from elsewhere can point a name of its own at loopback, and then read what is served
    there. Its requests still carry that name, which is why the Host header is checked. It has no
    token, so with one any name will do, such as that of a proxy.
    """

    address: Address
    token: str | None = field(repr=False)

    def __post_init__(self) -> None:
        if self.token is None and not _is_loopback(self.address.host):
            raise InputError(
                f"other machines could reach {self.address}, so it needs a secret; set "
                "`serve_token`, or give `serve` only a port"
            )
        if self.token is not None and not _TOKEN.fullmatch(str(self.token)):
            raise InputError("`serve_token` must be 16 to 512 ASCII characters, without spaces")

    def check_host(self, header: str) -> None:
        named = _HOST_HEADER.fullmatch(header)
        if self.token is None and not (named and _is_loopback(named[1] or named[2] or "")):
            raise Refusal(
                HTTPStatus.FORBIDDEN, "without a token, this server answers only as localhost"
            )

    def check_token(self, authorization: str) -> None:
        scheme, _, given = authorization.partition(" ")
        if self.token is not None and not (
            scheme.lower() == "bearer"
            and given.isascii()
            and hmac.compare_digest(given.strip(), str(self.token))
        ):
            raise Refusal(
                HTTPStatus.UNAUTHORIZED, "send the token in the header Authorization: Bearer TOKEN"
            )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
