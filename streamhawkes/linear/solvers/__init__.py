"""Solvers of the Wiener-Hopf equation. They see a covariance on a grid, and no events."""

from streamhawkes.linear.solvers._schemes import SCHEMES, integrate
from streamhawkes.linear.solvers._trapezoid import (
    Solver,
    by_trapezoid,
    choose_support,
    longest_support,
    positive_definite,
)
