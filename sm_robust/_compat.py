"""The private parts of statsmodels that this package reads, writes or calls.

Overrides of private methods live with their classes; everything else is here.
"""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.optimizer import Optimizer
from statsmodels.tsa.statespace.mlemodel import MLEResults

_FILTER_CACHES = "_representations", "_statespaces", "_kalman_filters"
_SSM_CACHES = *_FILTER_CACHES, "_kalman_smoothers", "_simulators"

#: The scale set by an open ``fixed_scale`` block; `states`, without its warning about an
#: index that cannot be extended; and whether statsmodels replaced such an index.
fixed_scale, states = attrgetter("_scale"), attrgetter("_states")
index_is_generated = attrgetter("_index_generated")

#: The keyword by which this statsmodels' `simulate` takes a seed.
SEED = (
    "rng"
    if "rng" in inspect.signature(MLEResults.simulate).parameters
    else "random_state"
)

OBSERVATION = "obs_intercept", "design", "obs_cov"
TRANSITION = "state_intercept", "transition", "selection", "state_cov"
MATRICES = OBSERVATION + TRANSITION

#: Those of a filter, without the cost of statsmodels' descriptors.
stored_matrices = attrgetter(*(f"_{name}" for name in MATRICES))


def without_caches(state: dict[str, Any]) -> dict[str, Any]:
    """A filter's ``__dict__`` without compiled objects, which a copy would freeze."""
    clear_initialization(state.get("initialization"))
    return {key: {} if key in _SSM_CACHES else value for key, value in state.items()}


def copied(model: Any) -> Any:
    """A deep copy of a model, whose compiled objects no longer point at its matrices."""
    twin = copy.deepcopy(model)
    vars(twin.ssm).update(without_caches(vars(twin.ssm)))
    return twin


def clear_initialization(initialization: Any) -> None:
    if initialization is not None:
        initialization._representations = {}
        initialization._initializations = {}
        for block in initialization.blocks.values():
            clear_initialization(block)


def prepare_representation(ssm: Any) -> None:
    """Create the compiled representation that a results class copies from."""
    ssm._initialize_representation()


def set_gain(results: Any, gain: Any) -> None:
    results._kalman_gain = gain


def set_standardized_errors(results: Any, standardized: Any) -> None:
    results._standardized_forecasts_error = standardized


def reset_autocovariance_cache(results: Any) -> None:
    results._SmootherResults__smoothed_state_autocovariance = {}


def is_known(member: Any) -> bool:
    """Whether a class or a function is statsmodels' or ours, and not the user's."""
    return member.__module__.startswith(("statsmodels", "sm_robust", "builtins"))


def unwrapped(results: Any) -> Any:
    return getattr(results, "_results", results)


def also_remove(results: Any, *names: str) -> None:
    """Have ``remove_data`` drop these attributes too."""
    results._data_attr.extend(names)


def detach_cache(data: Any) -> None:
    """Have a shallow copy of a model's `data` keep its names to itself."""
    data._cache = dict(data._cache)


def per_step_attributes(results: Any) -> tuple[str, ...]:
    """The attributes of results that hold the smoother's output."""
    frozen = results.filter_results
    output = {id(x) for x in vars(frozen).values() if isinstance(x, np.ndarray)}
    output |= {id(frozen), id(results._states)}
    return tuple(name for name, value in vars(results).items() if id(value) in output)


def free_params(owner: Any, count: int) -> np.ndarray:
    """The positions of a model's or a result's parameters that are not fixed."""
    if not owner._has_fixed_params:
        return np.arange(count)
    return np.array(owner._free_params_index, dtype=int)


def fixed_params(owner: Any) -> dict[str, float]:
    return dict(owner._fixed_params) if owner._has_fixed_params else {}


@contextmanager
def unfixed(model: Any) -> Iterator[None]:
    """Have a model take all its parameters as given, inside `fix_params` too."""
    was, model._has_fixed_params = model._has_fixed_params, False
    try:
        yield
    finally:
        model._has_fixed_params = was


def default_results_classes(model: Any) -> tuple[type, type]:
    return model._res_classes["fit"]


def prediction_index(model: Any, start: int, end: int) -> Any:
    return model._get_prediction_index(start, end, silent=True)[3]


def simulated(model: Any, sample: Any, first: int, repetitions: int | None) -> Any:
    """Paths by step, channel and run, shaped and labelled as `simulate` returns them."""
    n, p, runs = sample.shape
    if model.data.row_labels is None:
        single = sample[:, 0, 0] if p == 1 else sample[:, :, 0]
        return sample if repetitions else single
    index = prediction_index(model, first, first + n - 1)
    names = model.endog_names if p > 1 else [model.endog_names]
    columns = pd.MultiIndex.from_product([names, range(runs)]) if repetitions else names
    frame = pd.DataFrame(sample.reshape(n, -1), index, columns)
    return frame if repetitions or p > 1 else frame.iloc[:, 0]


def model_dates(model: Any) -> Any:
    """The dates that forecasts continue, or None."""
    return model._index if model._index_dates else None


def set_dates(model: Any, dates: Any) -> None:
    """Have forecasts continue these dates. SARIMAX ignores its argument `dates`."""
    model._init_dates(dates)


def is_stationary(ssm: Any) -> bool:
    return getattr(ssm.initialization, "initialization_type", None) == "stationary"


def has_stationary_keyword(model: Any) -> bool:
    """Whether a stationary start reaches the model's clones as a keyword."""
    return "initialization" in model._init_keys and is_stationary(model.ssm)


def keep_in_clones(model: Any, name: str) -> None:
    """Have `clone` pass this attribute to the constructor."""
    model._init_keys = [*model._init_keys, name]


def given_exog(model: Any) -> Any:
    """The regressors as the user gave them; ARIMA puts its trend among the others."""
    return getattr(model, "_input_exog", model.data.orig_exog)


def restore_trend_offset(model: Any) -> None:
    """ARIMA uses its `trend_offset` once, and then forecasts and clones from 1."""
    if hasattr(model, "_spec_arima"):
        model.trend_offset = model._spec_arima.trend_offset


def optimize(method: str, cost: tuple, start: Any, options: dict, **more: Any) -> Any:
    """Minimise by one of statsmodels' optimisers, given a cost and two derivatives."""
    (value, gradient, hessian), run = cost, Optimizer()._fit
    more.update(hessian=hessian, method=method, full_output=True, disp=False)
    return run(value, gradient, start, (), options, **more)[:2]


def copy_smoothing_start(source: Any, target: Any) -> None:
    """Give one `ExponentialSmoothing` the initial components of another."""
    start = source._initial_level, source._initial_trend, source._initial_seasonal
    target._initial_level, target._initial_trend, target._initial_seasonal = start
    if not target.damped_trend:
        target._initialize_constant_statespace(*start)


def factor_units(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations by which `DynamicFactorMQ` standardised."""
    return np.asarray(model._endog_mean, float), np.asarray(model._endog_std, float)


def anchor_position(model: Any, anchor: Any) -> int:
    """The step that `simulate`'s `anchor` stands for."""
    if anchor is None or anchor == "start":
        return 0
    position = model.nobs if anchor == "end" else model._get_index_loc(anchor)[0]
    position = position.start if isinstance(position, slice) else position
    if position > model.nobs:
        raise ValueError("`anchor` lies beyond the data. The latest is 'end'.")
    return position + model.nobs * (position < 0)


def sarimax_mean_params(model: Any) -> int:
    """How many of SARIMAX's first parameters are trend and regression coefficients."""
    return model._k_trend + model._k_exog * model.mle_regression


def varmax_places(model: Any, group: str) -> np.ndarray:
    return np.arange(model.k_params)[getattr(model, f"_params_{group}")]


def stored_matrix(ssm: Any, name: Any) -> Any:
    """The array behind ``ssm[name]``, or None if there is no such matrix."""
    return getattr(ssm, "_" + name, None) if name in ssm.shapes else None


def mark_time_varying(ssm: Any) -> None:
    ssm._time_invariant = False
