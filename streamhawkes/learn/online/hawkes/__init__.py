"""Online EM at constant Poisson rates: compiled, event by event, and with no blocks to smooth."""

from streamhawkes.learn.online.hawkes._e_step import learn_one
from streamhawkes.learn.online.hawkes._outlook import MovingOutlook
from streamhawkes.learn.online.hawkes._rows import HawkesLearner, HawkesRows

block_law = None
