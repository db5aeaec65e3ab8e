"""The plots, each on a matplotlib Axes. They know nothing of the page."""

from streamhawkes.report.plots._alarms import plot_catches, plot_incident, plot_pages
from streamhawkes.report.plots._axes import LITERAL
from streamhawkes.report.plots._backtest import plot_losses, plot_losses_in_time, plot_trace
from streamhawkes.report.plots._checks import (
    EXPLODED,
    plot_autocorrelation,
    plot_count_calibration,
    plot_qq,
    plot_wait_coverage,
)
from streamhawkes.report.plots._curves import (
    plot_burst_kernel,
    plot_kernel,
    plot_models,
    plot_renewal,
    plot_steady,
)
from streamhawkes.report.plots._network import FAINTEST, MOST_NODES, MOST_NUMBERED, plot_network
from streamhawkes.report.plots._over_time import (
    plot_close_up,
    plot_intensity,
    plot_rate,
    plot_shares,
)
