"""Models as data: frozen parameters and their file. No algorithm lives here.

Other packages ask `traits_of(model.immigration)` for what a law has, and never for its class.
"""

from streamhawkes.model._base import NotNegative, Parameters
from streamhawkes.model._clock import Clock
from streamhawkes.model._combinations import (
    RULES,
    check_combination,
    features_of,
    warn_of_combination,
)
from streamhawkes.model._correction import (
    FOR_MARKS,
    LEADING,
    PER_SIGNAL,
    PER_TYPE,
    Correction,
    feature_count,
)
from streamhawkes.model._effects import MOST_LOG_FACTOR, Effect, columns_of, named_coefficients
from streamhawkes.model._fleet import Fleet, Models, as_fleet, as_settled_fleet, models_in
from streamhawkes.model._impact import Impact
from streamhawkes.model._kernels import (
    DELAY_STAGES,
    MOST_ORDER,
    NO_STAGES,
    Approximation,
    Critical,
    DelayedExpSum,
    ExpSum,
    Histogram,
    Kernel,
    MultiExpSum,
    Omori,
    Spline,
    TaperedOmori,
    basis_of,
    expansion,
    single_decay,
    stages_of,
    terms_of,
)
from streamhawkes.model._limits import require_streamable
from streamhawkes.model._model import (
    Model,
    components,
    describe,
    dynamics_of,
    exponentials,
    load,
    require_model,
    uncorrected,
)
from streamhawkes.model._predictor import LinearPredictor, SignedExpSum, Tabulated, interpolate
from streamhawkes.model._rates import (
    PeriodicRate,
    PiecewiseRate,
    Rate,
    SmoothRate,
    mean_of,
    steps_of,
    with_rates,
)
from streamhawkes.model._seconds import in_seconds
from streamhawkes.model.laws import (
    SHAPE_LIMITS,
    Immigration,
    MultiPoisson,
    Poisson,
    Renewal,
    ShotNoise,
    Traits,
    family_of,
    from_rate_table,
    rate_table,
    traits_of,
)

__all__ = [
    "Approximation",
    "Correction",
    "Critical",
    "DelayedExpSum",
    "Effect",
    "ExpSum",
    "Fleet",
    "Histogram",
    "Impact",
    "LinearPredictor",
    "Model",
    "MultiExpSum",
    "MultiPoisson",
    "Omori",
    "PeriodicRate",
    "PiecewiseRate",
    "Poisson",
    "Renewal",
    "ShotNoise",
    "SmoothRate",
    "Spline",
    "TaperedOmori",
    "load",
]
