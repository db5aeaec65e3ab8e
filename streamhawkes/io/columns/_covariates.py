"""The cells of a covariate as floats: numbers, flags, and words that stand for categories."""

import numpy as np
import polars as pl

from streamhawkes._base import Floats
from streamhawkes.events import WORDS, value_of

IS_EVENT = ",event"
"""The column of a batch that is false for the rows which `where` leaves out, if it has any."""

_MISSING = ["", "na", "n/a", "nan", "null", "-", "inf", "-inf", "+inf", "infinity", "-infinity"]
_DECIMAL_COMMA = r"^[-+]?\d+,\d+$"


def label_of(covariate: str) -> str:
    """The name under which a batch carries it. No column that is kept has a comma in its name."""
    return f"covariate,{covariate}"


def values_of(cells: pl.Series) -> tuple[Floats, dict[float, str]]:
    """The values, with nan where there is none; and the word for each that stands for one."""
    if not (cells.dtype.is_numeric() or cells.dtype == pl.Boolean):
        cells = cells.cast(pl.String)
    numbers = cells.cast(pl.Float64, strict=False)
    values = numbers.to_numpy(writable=True)
    values[~(np.abs(values) < WORDS)] = np.nan
    if numbers.null_count() == cells.null_count():
        return values, {}
    unread = (numbers.is_null() & cells.is_not_null()).arg_true()
    texts = cells.gather(unread).str.strip_chars()
    texts = texts.zip_with(~texts.str.contains(_DECIMAL_COMMA), texts.str.replace(",", "."))
    found = {t: np.nan if t.lower() in _MISSING else value_of(t) for t in texts.unique().sort()}
    values[unread.to_numpy()] = texts.replace_strict(found, return_dtype=pl.Float64).to_numpy()
    return values, {value: text for text, value in found.items() if value >= WORDS}
