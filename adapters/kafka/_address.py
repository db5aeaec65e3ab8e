"""A topic's URL."""

import re
from urllib.parse import parse_qsl

from streamhawkes import InputError

from ._settings import PREFIX, Config, Settings, require_choice

_URL = re.compile(r"kafka://([\w.:,\[\]-]+)/([\w.-]{1,249})(?:\?(.*))?", re.ASCII | re.IGNORECASE)


class Address:
    """Where a topic is, and how to connect.

    Attributes:
        options: those of the URL's query, which are never secret.
    """

    def __init__(self, url: str, options: tuple[str, ...], config: Config) -> None:
        match = _URL.fullmatch(url)
        if match is None:
            raise InputError(
                "a Kafka URL is kafka://host:port/topic, with commas between several hosts; "
                f"give a user and a password as {PREFIX}SASL_USERNAME and {PREFIX}SASL_PASSWORD"
            )
        self.servers, self.topic = match[1].split(","), match[2]
        self.options = dict(parse_qsl(match[3] or "", keep_blank_values=True))
        for name in self.options:
            require_choice("option in the Kafka URL", name, (*options, "config"))
        self.settings = Settings(config or self.options.get("config"))

    def choice(self, name: str, *choices: str) -> str:
        """An option that is one of these, and by default the first."""
        require_choice(name, chosen := self.options.get(name, choices[0]), choices)
        return chosen

    def __str__(self) -> str:
        return f"kafka://{','.join(self.servers)}/{self.topic}"
