"""Online EM at Poisson rates: compiled and event by event if constant, in blocks if periodic."""

from streamhawkes.learn.online.hawkes._e_step import learn_one
from streamhawkes.learn.online.hawkes._outlook import MovingOutlook
from streamhawkes.learn.online.hawkes._periodic import PeriodicLaw
from streamhawkes.learn.online.hawkes._rows import HawkesLearner, HawkesRows

block_law = PeriodicLaw
