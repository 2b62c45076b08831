"""Every class that can end up in a pickle, by the tag that files know it by.

A tag never changes. When a class moves or is renamed, only its entry here does.
"""

from typing import Any

from .._arrays import Directions, Record, State, System
from .._auto.logs import LogPrediction, LogResults, LogStream
from .._estimation.layout import Block, Free, Layout
from .._kalman.equations import Equation
from .._kalman.problem import Handover, Problem
from .._mixture.constants import Volatility
from .._mixture.events import EventTable
from .._mixture.filter import Plan, Settings
from .._mixture.forecast import Trace
from .._models.recursive import RobustRecursiveLS, RobustRecursiveLSResults
from .._outliers.report import Events
from .._panels.fitting import Fits
from .._panels.smoothing import PanelStates
from .._results.attribution import RereadingNews
from .._results.nonlinear_stream import NonlinearStream
from .._results.prediction import MixturePrediction
from .._results.results import RobustResults
from .._results.stream import LinearStream, StreamStep
from .._statespace.filters import RobustSimulationSmoother
from .._statespace.nonlinear import NonlinearSmoother
from .._statespace.predicting import Prediction
from .._statespace.results import RobustFilterResults, RobustSmootherResults
from .._vehicle.climbing import ClimbingModel
from . import register

_BUNDLES: dict[str, type] = {
    "block": Block,
    "directions": Directions,
    "event table": EventTable,
    "handover": Handover,
    "mixing": Settings,
    "plan": Plan,
    "problem": Problem,
    "record": Record,
    "state": State,
    "system": System,
    "trace": Trace,
    "volatility": Volatility,
}

_OBJECTS: dict[str, type] = {
    "climbing model": ClimbingModel,
    "equation": Equation,
    "events": Events,
    "filter results": RobustFilterResults,
    "fits": Fits,
    "free": Free,
    "layout": Layout,
    "linear stream": LinearStream,
    "log prediction": LogPrediction,
    "log results": LogResults,
    "log stream": LogStream,
    "mixture prediction": MixturePrediction,
    "news": RereadingNews,
    "nonlinear smoother": NonlinearSmoother,
    "nonlinear stream": NonlinearStream,
    "panel states": PanelStates,
    "prediction": Prediction,
    "recursive model": RobustRecursiveLS,
    "recursive results": RobustRecursiveLSResults,
    "results": RobustResults,
    "smoother": RobustSimulationSmoother,
    "smoother results": RobustSmootherResults,
    "stream step": StreamStep,
}


def register_all(*public: dict[str, Any]) -> None:
    """Register the classes above, and by their names those that these modules export."""
    for tag, cls in _BUNDLES.items():
        register(tag, cls, is_bundle=True)
    exported = {name: names[name] for names in public for name in names["__all__"]}
    for tag, cls in (_OBJECTS | exported).items():
        if isinstance(cls, type):
            register(tag, cls, is_bundle=issubclass(cls, tuple))
