"""The command line: `commands` over `options`, with no logic of their own.

A command imports the engine when it runs, so that `--help` is quick. Nothing imports this package.
"""

from streamhawkes.cli._app import main

__all__ = ["main"]
