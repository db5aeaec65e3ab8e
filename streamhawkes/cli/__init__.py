"""The command line: `commands` over `options`, with no logic of their own.

A command imports the engine when it runs, so that `--help` is quick. Nothing imports this package.
"""

import signal
import sys

__all__ = ["main"]


def main() -> None:
    """Run the command line."""
    # A rollout's signal waits until the run can take it, and so must be held before any import.
    if sys.argv[1:2] == ["run"] and sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    from streamhawkes.cli import _app

    _app.main()
