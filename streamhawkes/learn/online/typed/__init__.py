"""Online EM for several types. The rows of `hawkes` serve those whose rates are constant."""

from streamhawkes.learn.online.typed._periodic import TypedLearner
