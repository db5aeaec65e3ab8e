"""Plots of a fit or a check, and the self-contained HTML page that holds them all.

Each `plot_` function draws on a matplotlib Axes, and takes what `fit` or `goodness_of_fit` returns:
``plot_qq(matplotlib.pyplot.gca(), fit(times))``.
Of a law of immigration, the report knows only what its `Traits` say.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.report.page import card, html_of, overview, write_report
    from streamhawkes.report.plots import (
        plot_autocorrelation,
        plot_burst_kernel,
        plot_close_up,
        plot_count_calibration,
        plot_intensity,
        plot_kernel,
        plot_network,
        plot_qq,
        plot_rate,
        plot_renewal,
        plot_shares,
        plot_wait_coverage,
    )

__all__ = [
    "plot_autocorrelation",
    "plot_burst_kernel",
    "plot_close_up",
    "plot_count_calibration",
    "plot_intensity",
    "plot_kernel",
    "plot_network",
    "plot_qq",
    "plot_rate",
    "plot_renewal",
    "plot_shares",
    "plot_wait_coverage",
    "write_report",
]

offer_lazily(__name__)
