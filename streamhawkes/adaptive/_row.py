"""The type of a key's state, as the compiled functions here take it."""

from typing import Any, TypeAlias

Row: TypeAlias = Any
"""One row of a structured array, or a record nested in one. Its fields are its attributes."""
