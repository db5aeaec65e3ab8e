"""Opens the pickles that name a private module or class as an earlier release had it.

A pickle finds a class by importing its module. For each module of `PICKLED`, a finder adds the
listed names that the module lacks, or serves an empty module with them if the file is gone. So any
of them can be renamed or moved: only its entry's value changes. No key may ever be removed.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

DISCARDED = "_base._old_pickles:Discarded"


def _on(face: str, *names: str) -> dict[str, str]:
    return {name: f"{face}:{name}" for name in names}


PICKLED: dict[str, dict[str, str]] = {
    # Models, events and settings
    "_errors": _on("_base", "StreamHawkesError", "InputError", "ModelError", "EventLimitError"),
    "model._model": _on("model", "Model"),
    "model._immigration": _on("model", "Poisson", "Renewal", "ShotNoise"),
    "model._multi": _on("model", "MultiPoisson", "MultiExpSum"),
    "model._kernels": _on(
        "model", "ExpSum", "Critical", "Omori", "Histogram", "Spline", "Approximation"
    ),
    "model._rates": _on("model", "PiecewiseRate", "PeriodicRate", "SmoothRate"),
    "model._impact": _on("model", "Impact"),
    "model._predictor": _on("model", "LinearPredictor", "Tabulated", "SignedExpSum"),
    "io._events": _on("events", "Events"),
    "learn._settings": _on("learn", "OnlineLearning", "WindowLearning"),
    "counts._inarma": _on("counts", "INARMA"),
    "counts._fit": _on("counts", "CountFit"),
    "counts._forecast": _on("counts", "Forecast"),
    # Linear prediction
    "linear._result": _on("linear._result", "LinearFit", "Evidence"),
    "linear._covariance": _on("linear._covariance", "Covariance"),
    "linear._estimator": _on("linear", "CovarianceEstimator"),
    "linear._pairs": _on("linear._pairs", "PairCounts"),
    "linear._moments": _on("linear._moments", "Moments", "Spectrum"),
    # States and learners
    "filters._poisson": _on("filters.hawkes._state", "HawkesState", "PoissonState"),
    "filters._multi": {"MultiState": "filters.typed:TypedState"},
    "filters._renewal": _on(
        "filters.renewal._state", "RenewalState", "RenewalPosterior", "_Forward"
    ),
    "filters._shot_noise": {"ShotNoiseState": "filters.arma:ArmaState"},
    "filters._updates": _on("filters", "Updates", "IndependentPosterior"),
    "learn._online": _on("learn", "OnlineEM"),
    "_numeric.channels": {"Channels": DISCARDED},
    "_numeric.grid": {"LogGrid": DISCARDED},
    "_numeric.laws": _on("_numeric.laws", "Law"),
    "_numeric.renewal_count": {"Counts": DISCARDED},
    "_numeric.response": {"Response": DISCARDED},
    "_numeric.steps": _on("_numeric.steps", "Steps"),
    "filters._kernel_sums": {"Exponentials": DISCARDED},
    "filters._poisson_outlook": {"PoissonTables": DISCARDED},
    "filters._multi_outlook": {"MultiTables": DISCARDED},
    "filters._renewal_outlook": {"RenewalTables": DISCARDED},
    "filters._shot_noise_law": _on("filters.arma._bursts", "Bursts", "Pieces", "Sizes"),
    "filters._shot_noise_logs": _on("filters.arma._logarithms", "Silence"),
    "filters._shot_noise_run": {"Run": "filters.arma._run:ForwardPass"},
    "filters.arma._run": {"Run": "filters.arma._run:ForwardPass"},
    "filters._shot_noise_smooth": {
        "Filtered": "filters.arma:Filtered",
        "ShotNoisePosterior": "filters.arma._run:ArmaPosterior",
    },
    "filters._shot_noise_outlook": {"ShotNoiseTables": DISCARDED},
    "learn._block_steps": {"Estimate": DISCARDED},
    "learn._blocks": {"BlockLearner": DISCARDED},
    "learn._contest": {"Schedule": DISCARDED},
    "learn._hawkes": {"HawkesLearner": DISCARDED, "HawkesRows": DISCARDED},
    "learn._hawkes_layout": {"Layout": DISCARDED},
    "learn._learner": {"History": DISCARDED},
    # Fits
    "io._window": _on("events", "Window"),
    "fit._fit": {"_no_progress": "fit._request:unwatched"},
    "fit._request": _on("fit", "Request"),
    "fit._sample": _on("fit", "Sample"),
    "fit._result": _on("fit", "FitResult", "Ranked"),
    "fit._mcem": _on("fit", "MCEMResult"),
    "fit._goodness": _on("fit", "GoodnessOfFit"),
    "fit._ratio_test": _on("fit", "RatioTest"),
    "fit._particle": _on("fit", "LikelihoodEstimate"),
    "fit._particle_convert": _on("fit", "Conversion"),
    "fit._decluster": _on("fit.inference._decluster", "Declustering", "_Parents"),
    # Adapters
    "adapters._river_follower": {
        "Follower": "stream:SingleStream",
        "_Instant": "stream._single:Instant",
    },
}
"""Old module -> old name -> "module:name" now, or `DISCARDED`. Modules are below streamhawkes."""


class Discarded:
    """What an object of a class that is gone opens as, for its owner's ``__setstate__`` to replace.

    It keeps the old attributes, and a named tuple's items as `args`.
    """

    args: tuple[Any, ...]

    def __new__(cls, *args: Any) -> "Discarded":
        self = super().__new__(cls)
        self.args = args
        return self


class _Loader(SourceFileLoader):
    """Loads a module's file, if it has one, and looks up in the table what it does not define."""

    def exec_module(self, module: ModuleType) -> None:
        places = PICKLED[self.name.removeprefix("streamhawkes.")]

        def find(name: str) -> Any:
            if name not in places:
                raise AttributeError(f"module {self.name!r} has no attribute {name!r}")
            home, _, now = f"streamhawkes.{places[name]}".partition(":")
            return getattr(import_module(home), now)

        module.__getattr__ = find  # type: ignore[method-assign]
        if self.path:
            super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, _: object = None, /) -> ModuleSpec | None:
        package, _, below = name.partition(".")
        if package != "streamhawkes" or below not in PICKLED:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        if spec.loader is None or isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin or "")
        return spec


def open_old_pickles() -> None:
    """Put the finder ahead of Python's own. It answers only for the modules of the table."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
