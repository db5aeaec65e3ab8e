"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.learn.online._blocks import BlockLearner
    from streamhawkes.learn.online._online_em import OnlineEM, learns_in_blocks

offer_lazily(__name__)
