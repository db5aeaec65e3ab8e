"""Online EM. Each family that it can learn has a folder here.

If its immigration hides something, the folder's face has ``block_law``.
"""

from streamhawkes.learn.online._blocks import BlockLearner
from streamhawkes.learn.online._online_em import OnlineEM, learner_of
from streamhawkes.learn.online._smoothing import learns_in_blocks
