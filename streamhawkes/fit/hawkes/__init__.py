"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.hawkes._derivatives import Weighting, chain, derivatives, sweep
    from streamhawkes.fit.hawkes._fit import fit_family, keywords_like
    from streamhawkes.fit.hawkes._search import best_exp_sum, drift_handicap, time_scales

offer_lazily(__name__)
