"""Online EM for several types, which hide nothing. The rows of `hawkes` serve them."""
