"""Monte Carlo EM for any burst kernel. It starts from the exact fit of the folder above."""

from streamhawkes.fit.arma.mcem._fit import MCEMResult, fit_by_mcem
