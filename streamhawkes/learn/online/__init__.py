"""Online EM. Each family that it can learn has a folder here, whose face has ``block_law``."""

from streamhawkes.learn.online._blocks import BlockLearner, learns_in_blocks
from streamhawkes.learn.online._guarded import GuardedLearner
from streamhawkes.learn.online._online_em import OnlineEM, learner_of
