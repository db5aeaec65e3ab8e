"""Dates and numbers, read exactly as times. It knows nothing of formats or files."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.io.times._clock import Clock, kind_of
    from streamhawkes.io.times._dates import refuse
    from streamhawkes.io.times._numbers import GROUPED, NUMBER
    from streamhawkes.io.times._patterns import compile_format

offer_lazily(__name__)
