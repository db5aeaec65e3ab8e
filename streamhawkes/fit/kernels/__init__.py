"""The forms of kernel that a fit chooses within. They know nothing of immigration."""

from streamhawkes.fit.kernels._derivatives import DUE, derivatives, sweep
from streamhawkes.fit.kernels._exponentials import (
    ExponentialForm,
    ExpSumForm,
    OmoriForm,
    TaperedForm,
)
from streamhawkes.fit.kernels._form import WEIGHT_LIMITS, Form, MarkedForm, SplineForm, decay_limits
