"""The sum of a tabulated kernel over past events."""

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit


@jit
def add_lagged(
    nodes: Floats, step: float, times: Floats, codes: Ints, now: float, out: Floats
) -> None:
    """out[i] += G_ij(now - t) for each event (t, j), where G runs straight through the nodes."""
    for event in range(len(times) - 1, -1, -1):
        place = (now - times[event]) / step
        if place >= len(nodes) - 1:
            return
        k, j = int(place), codes[event]
        for i in range(len(out)):
            out[i] += nodes[k, i, j] + (place - k) * (nodes[k + 1, i, j] - nodes[k, i, j])
