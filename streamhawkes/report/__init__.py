"""Plots of a fit or a check, and the self-contained HTML page that holds them all.

Each `plot_` function draws on a matplotlib Axes, and takes what `fit` or `goodness_of_fit` returns.
"""

from streamhawkes.report._check_plots import (
    plot_autocorrelation,
    plot_count_calibration,
    plot_qq,
    plot_wait_coverage,
)
from streamhawkes.report._model_plots import plot_burst_kernel, plot_kernel, plot_renewal
from streamhawkes.report._network import plot_network
from streamhawkes.report._page import write_report
from streamhawkes.report._time_plots import plot_close_up, plot_intensity, plot_rate, plot_shares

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
