"""FACE."""

from streamhawkes.learn.online.hawkes._e_step import learn_one
from streamhawkes.learn.online.hawkes._outlook import MovingOutlook
from streamhawkes.learn.online.hawkes._rows import HawkesLearner, HawkesRows
