"""Solvers of the Wiener-Hopf equation. They see a covariance on a grid, and no events."""

from streamhawkes.linear.solvers._repair import positive_definite
from streamhawkes.linear.solvers._schemes import SCHEMES, integrate
from streamhawkes.linear.solvers._support import choose_support, longest_support
from streamhawkes.linear.solvers._trapezoid import Solver, direct, innovations, to_kernel
from streamhawkes.linear.solvers._whittle import bin_covariances
