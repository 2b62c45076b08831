"""Every class that can end up in a pickle, by the tag that files know it by.

A tag never changes. When a class moves or is renamed, only its entry here does.
"""

from pkgutil import resolve_name
from typing import Any

from . import register

_BUNDLES = {
    "block": "_estimation.layout:Block",
    "calendar": "_calendar.terms:Calendar",
    "clock": "_times:Clock",
    "directions": "_arrays:Directions",
    "extension": "_results.extension:Extension",
    "handover": "_kalman.problem:Handover",
    "problem": "_kalman.problem:Problem",
    "recipe": "_auto.choosing:Recipe",
    "record": "_arrays:Record",
    "segment": "_results.monitoring:Segment",
    "state": "_arrays:State",
    "stream event": "_results.monitoring:Event",
    "stream reading": "_results.monitoring:Reading",
    "term": "_calendar.terms:Term",
    "system": "_arrays:System",
}

_OBJECTS = {
    "backtest": "_results.backtest:Backtest",
    "calendar model": "_calendar.model:CalendarSARIMAX",
    "climbing model": "_vehicle.climbing:ClimbingModel",
    "equation": "_kalman.equations:Equation",
    "events": "_outliers.report:Events",
    "filter results": "_statespace.results:RobustFilterResults",
    "fits": "_panels.fitting:Fits",
    "forecasts": "_panels.fitting:Forecasts",
    "free": "_estimation.layout:Free",
    "impact": "_results.impact:Impact",
    "layout": "_estimation.layout:Layout",
    "linear stream": "_results.stream:LinearStream",
    "log prediction": "_auto.logs:LogPrediction",
    "log results": "_auto.logs:LogResults",
    "log stream": "_auto.logs:LogStream",
    "mixture prediction": "_results.prediction:MixturePrediction",
    "news": "_results.attribution:RereadingNews",
    "nonlinear smoother": "_statespace.nonlinear:NonlinearSmoother",
    "nonlinear stream": "_results.stream:NonlinearStream",
    "of gap": "_times:OfGap",
    "panel states": "_panels.smoothing:PanelStates",
    "recursive model": "_models.recursive:RobustRecursiveLS",
    "recursive results": "_models.recursive:RobustRecursiveLSResults",
    "results": "_results.results:RobustResults",
    "saving": "_results.saving:Saving",
    "smoother": "_statespace.filters:RobustSimulationSmoother",
    "smoother results": "_statespace.results:RobustSmootherResults",
    "stream step": "_results.stream:StreamStep",
}


def register_all(*public: dict[str, Any]) -> None:
    """Register the classes above, and by their names those that these modules export."""
    found = {name: names[name] for names in public for name in names["__all__"]}
    for tag, path in (_BUNDLES | _OBJECTS).items():
        found[tag] = resolve_name(f"sm_robust.{path}")
    for tag, cls in found.items():
        if isinstance(cls, type):
            register(tag, cls, tag in _BUNDLES or issubclass(cls, tuple))
