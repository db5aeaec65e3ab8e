"""The HTTP side of a running service: its JSON API, its live page, its metrics and its health.

It knows nothing of models or lanes. All that it says comes from a `Service`, which `stream` makes.
"""

from streamhawkes.serve._access import Access, Address
from streamhawkes.serve._answers import (
    History,
    Incident,
    IncidentList,
    IncidentQuery,
    Key,
    KeyList,
    KeyListQuery,
    KeyQuery,
    KeyRow,
    Partition,
    Refusal,
    Service,
    State,
    Status,
    Time,
)
from streamhawkes.serve._server import Addresses, serving
