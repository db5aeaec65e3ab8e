"""A model for each key. A key with few events borrows from the others."""

from streamhawkes.fit.fleet._fit import fit_fleet
from streamhawkes.fit.fleet._keys import all_of, check_fleet, windows_by_key
from streamhawkes.fit.fleet._result import FIGURES, FleetCheck, FleetResult, KeyResult, figures_of
