"""The filter under renewal immigration. It uses no other family."""

from streamhawkes.filters.renewal._recursions import NEGLIGIBLE
from streamhawkes.filters.renewal._state import RenewalState, smooth

new_filter = RenewalState
