"""The options of `run` that concern learning and alerts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from streamhawkes.stream import Pipeline


@dataclass(frozen=True)
class Learning:
    """How the model follows the feed."""

    learn: Annotated[str | None, typer.Option(help="off, online or window.")] = None

    def keywords(self) -> dict[str, Any]:
        """The options as a pipeline takes them."""
        return {"learn": self.learn}

    def conclude(self, pipeline: "Pipeline") -> None:
        """Do what is due when the run has ended."""
