"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.arma._convert import Conversion, exponential_bursts
    from streamhawkes.fit.arma._fit import fit_family, keywords_like
    from streamhawkes.fit.arma._particle import LikelihoodEstimate, particle_likelihood

offer_lazily(__name__)
