"""What a running pipeline tells those who ask: its metrics, and the answers of its API.

It only reads the run, from other threads. Nothing here may change a state or a record.
"""

from streamhawkes.stream.serving._metrics import gauged_keys
from streamhawkes.stream.serving._service import RunService
