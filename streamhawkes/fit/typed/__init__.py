"""Poisson immigration with several types of event, which has a solver of its own."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.typed._fit import fit_family, keywords_like
    from streamhawkes.fit.typed._links import leads, links
    from streamhawkes.fit.typed._problem import Names, TypedSpace

offer_lazily(__name__)
