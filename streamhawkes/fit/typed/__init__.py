"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.typed._estimates import Names
    from streamhawkes.fit.typed._fit import fit_family, keywords_like

offer_lazily(__name__)
