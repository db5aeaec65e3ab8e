"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.arma.mcem._fit import MCEMResult, fit_by_mcem

offer_lazily(__name__)
