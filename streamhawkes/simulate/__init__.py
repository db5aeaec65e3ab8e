"""Exact, seeded simulation."""

from streamhawkes.simulate._simulate import simulate, simulate_labelled

__all__ = ["simulate", "simulate_labelled"]
