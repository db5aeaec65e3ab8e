"""Shot-noise immigration: exactly for bursts of one exponential, and else by Monte Carlo."""

from streamhawkes.fit.arma._fit import candidates, fit_family, keywords_like
from streamhawkes.fit.arma._particle import (
    Conversion,
    LikelihoodEstimate,
    exponential_bursts,
    particle_likelihood,
)
