"""A file that grows and is rotated, read through `formats`."""

from streamhawkes.io.follow._follower import Follower
from streamhawkes.io.follow._rotation import Rotation
