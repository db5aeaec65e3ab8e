"""Exact, seeded simulation. Only a live state or a corrected model is drawn through a filter.

A family's module offers `outside(law, draws)`: the events that the kernel does not cause.
"""

from streamhawkes.simulate._simulate import simulate, simulate_labelled

__all__ = ["simulate", "simulate_labelled"]
