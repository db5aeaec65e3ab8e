"""Online EM at Poisson rates, compiled: event by event if constant, in blocks if periodic."""

from streamhawkes.learn.online.hawkes._columns import HORIZON, VERSION
from streamhawkes.learn.online.hawkes._e_step import learn_one
from streamhawkes.learn.online.hawkes._learner import HawkesLearner, LearningRows, learning_rows
from streamhawkes.learn.online.hawkes._outlook import Moving
from streamhawkes.learn.online.hawkes._periodic import PeriodicRows
from streamhawkes.learn.online.hawkes._rows import HawkesRows
