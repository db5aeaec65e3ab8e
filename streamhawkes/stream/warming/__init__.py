"""Runs on made-up events, so that no code is compiled or loaded in front of a real one."""

from streamhawkes.stream.warming._precompile import warm
from streamhawkes.stream.warming._warm_up import warm_up
