"""The fit of the process behind a coarse clock, with the true times as missing data."""

from streamhawkes.fit.rounded._fit import drawn, fit_rounded
