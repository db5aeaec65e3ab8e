"""Exact event-by-event filters, their forecasts, and the likelihood that they give.

`new_state` gives a `Filter`, which is all that other packages need know of a family. It finds the
family by its folder here, whose face has ``new_filter``. This package does no input or output.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.filters._factors import (
        AFTER,
        BEFORE,
        MEAN,
        Factors,
        FactorStates,
        Rows,
        Table,
        at_rates,
        covariates_for,
        factors_at,
        held_at,
        outside_of,
        rates_of,
        stale_warning,
    )
    from streamhawkes.filters._filter import MAX_CANDIDATES, Filter, FilterRows, of_format_1
    from streamhawkes.filters._kernel_sums import (
        any_int,
        excitation_of,
        excite_one,
        exponential_excitation,
        sizes_of,
        spline_features,
    )
    from streamhawkes.filters._likelihood import filter_window, log_likelihood, of_window, state_for
    from streamhawkes.filters._observed import (
        check_unit,
        clock_of,
        covariates_wanted,
        from_tables,
        on_its_clock,
        windows_for,
        with_closed_days,
        with_hours,
    )
    from streamhawkes.filters._outlook import Outlook
    from streamhawkes.filters._posterior import (
        BURST,
        IMMIGRANT,
        OFFSPRING,
        IndependentPosterior,
        Posterior,
    )
    from streamhawkes.filters._scaled import scaled
    from streamhawkes.filters._state import State
    from streamhawkes.filters._track import checked_start, deployed, new_state, track, without_hours
    from streamhawkes.filters._updates import (
        CHUNK,
        Arrivals,
        Updates,
        checked_codes,
        checked_marks,
        join_updates,
        poisson_updates,
        unknown_type,
    )

__all__ = ["State", "Updates", "log_likelihood", "track"]

offer_lazily(__name__)
