"""Many keys on many machines: the processor as a Spark operator, and calibration in parallel.

The executors need streamhawkes installed.
"""

try:
    from ._queries import calibrate, forecast
except ImportError as error:
    raise ImportError(f"{error}; install the extra: pip install 'streamhawkes[spark]'") from None

__all__ = ["calibrate", "forecast"]
