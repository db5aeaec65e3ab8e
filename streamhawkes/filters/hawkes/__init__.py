"""The filter under Poisson immigration, which hides nothing. It uses no other family."""

from streamhawkes.filters._filter import PLAIN_NUMBERS
from streamhawkes.filters.hawkes._by_row import RowOutlook
from streamhawkes.filters.hawkes._outlook import FLAT, REACH, ConstantOutlook, PoissonTables
from streamhawkes.filters.hawkes._parameters import Parameters, Structure
from streamhawkes.filters.hawkes._rows import PoissonRows, form_of
from streamhawkes.filters.hawkes._state import new_filter
from streamhawkes.filters.hawkes._varying import VaryingOutlook, VaryingParameters
