"""The options, in groups: each is a dataclass that gives its values as the library's keywords."""

from streamhawkes.cli.options._fitting import Fitting, burst_flag
from streamhawkes.cli.options._learning import Learning
from streamhawkes.cli.options._observation import Observation
from streamhawkes.cli.options._service import Service
from streamhawkes.cli.options._shared import AsJson, File, Input, Report, Seed, with_groups
