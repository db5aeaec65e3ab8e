"""A whole data frame through a pipeline's processor, with no event loop."""

from streamhawkes.stream.frames._forecast import forecast
