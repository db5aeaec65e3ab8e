"""A file that grows and is rotated, read through `formats`."""

from streamhawkes.io.follow._followed_file import FollowedFile
from streamhawkes.io.follow._rotation import Rotation
