"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.auto._choose import choose

offer_lazily(__name__)
