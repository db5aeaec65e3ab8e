"""Exact, seeded simulation."""

from streamhawkes.simulate._simulate import simulate

__all__ = ["simulate"]
