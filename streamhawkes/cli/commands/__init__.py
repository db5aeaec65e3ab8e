"""One file a command. Each checks its paths, calls the library, and prints what comes back."""

from streamhawkes.cli.commands._backtest import backtest
from streamhawkes.cli.commands._check import check
from streamhawkes.cli.commands._demo import demo
from streamhawkes.cli.commands._fit import fit
from streamhawkes.cli.commands._inspect import inspect
from streamhawkes.cli.commands._replay import replay
from streamhawkes.cli.commands._run import run
from streamhawkes.cli.commands._simulate import simulate
from streamhawkes.cli.commands._warm import warm

COMMANDS = (demo, inspect, fit, backtest, run, check, simulate, replay, warm)
"""In the order of `--help`."""
