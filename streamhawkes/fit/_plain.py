"""Results as values that JSON can hold."""

import math
from typing import Any


def plain(value: Any) -> Any:
    """The value with None for each number that is undefined or infinite."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
