"""Shot-noise immigration: exactly for bursts of one exponential, and else by Monte Carlo."""

from streamhawkes.fit.arma._convert import Conversion, exponential_bursts
from streamhawkes.fit.arma._fit import candidates, fit_family, keywords_like
from streamhawkes.fit.arma._particle import LikelihoodEstimate, particle_likelihood
