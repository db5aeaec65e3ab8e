"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.renewal._fit import (
        RenewalPart,
        fit_family,
        keywords_like,
        renewal_at_rate,
    )

offer_lazily(__name__)
