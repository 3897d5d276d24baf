"""Causal reconstruction of a changing signal from far fewer measurements than unknowns.

The names in `__all__` are public, as is `sparsestream.testing`. Every module that starts with an underscore is private.
"""

from typing import TYPE_CHECKING

from sparsestream._lazy import lazy_exports

if TYPE_CHECKING:
    from sparsestream._bench.comparison import Comparison, compare
    from sparsestream._bench.fill import fill
    from sparsestream._filters.base import Filter, Params
    from sparsestream._filters.belief import Belief
    from sparsestream._filters.problem import Variances
    from sparsestream._model.errors import SparseStreamError
    from sparsestream._model.estimate import Estimate, Estimates, Forecast
    from sparsestream._network.network import Network
    from sparsestream._operators.base import Measurement
    from sparsestream._operators.plans import line_plan, pattern_plan, sinusoid_plan
    from sparsestream._operators.sinusoid import sinusoid_patterns
    from sparsestream._tracker.fitting import fit_model
    from sparsestream._tracker.tracker import Tracker
else:
    __getattr__ = lazy_exports(
        __name__,
        Belief="._filters.belief",
        Comparison="._bench.comparison",
        Estimate="._model.estimate",
        Estimates="._model.estimate",
        Filter="._filters.base",
        Forecast="._model.estimate",
        Measurement="._operators.base",
        Network="._network.network",
        Params="._filters.base",
        SparseStreamError="._model.errors",
        Tracker="._tracker.tracker",
        Variances="._filters.problem",
        compare="._bench.comparison",
        fill="._bench.fill",
        fit_model="._tracker.fitting",
        line_plan="._operators.plans",
        pattern_plan="._operators.plans",
        sinusoid_patterns="._operators.sinusoid",
        sinusoid_plan="._operators.plans",
    )

__all__ = [
    "Belief",
    "Comparison",
    "Estimate",
    "Estimates",
    "Filter",
    "Forecast",
    "Measurement",
    "Network",
    "Params",
    "SparseStreamError",
    "Tracker",
    "Variances",
    "compare",
    "fill",
    "fit_model",
    "line_plan",
    "pattern_plan",
    "sinusoid_patterns",
    "sinusoid_plan",
]
