"""The filter for several types of event. Its forecasts stand on those of `hawkes`."""

from streamhawkes.filters.typed._state import TypedState

new_filter = TypedState
