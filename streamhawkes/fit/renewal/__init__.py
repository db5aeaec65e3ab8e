"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.renewal._fit import RenewalPart, _with_rate, fit_renewal

offer_lazily(__name__)
