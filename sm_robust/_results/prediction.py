"""Forecasts, their totals and simulated futures, all from one distribution."""

import inspect
import numbers
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import PredictionResults

from .. import _checks, _compat, _warnings
from .._arrays import Array
from .._memory import require_memory
from .._mixture.forecast import Forecast
from .._mixture.sampling import Generator
from .._statespace import predicting
from ..rules._use import acting
from .continuing import start_alike
from .sharing import Sharing

ALPHA = 0.05

#: The paths behind a total's interval. Its ends are then good to about 2% of its width.
PATHS = 4096

_ENDS = ["mean", "lower", "upper"]

# The arguments of `simulate` that fix a part of the path.
_GIVEN = "measurement_shocks", "state_shocks", "initial_state"


def checked_alpha(alpha: float) -> float:
    if not 0 < _checks.real(alpha, "alpha") < 1:
        raise ValueError(f"`alpha` must lie between 0 and 1, not at {alpha}.")
    return alpha


def quantiles(steps: Iterable[Array], alpha: float) -> Array:
    """Of draws by channel and draw: the two ends, each by step and channel."""
    levels = checked_alpha(alpha) / 2, 1 - alpha / 2
    return np.stack([np.quantile(x, levels, axis=1) for x in steps], axis=1)


def table(columns: Iterable[Array], index: Any, names: Any, labels: Any = _ENDS) -> Any:
    """Means, lower and upper ends by step and channel. Several channels add a level."""
    if isinstance(names, list):
        labels = pd.MultiIndex.from_product([labels, names])
    return pd.DataFrame(np.hstack(list(columns)), index, labels)


class MixturePrediction(PredictionResults):
    """statsmodels' `PredictionResults`, with the rule's distribution of the future.

    Under `Hybrid`, `predicted_mean` is the typical value, about the median. `se_mean` is that
    of the state and of ordinary noise at the present scale. `conf_int`, `expected` and
    `cumulative` have the events to come as well.
    """

    @property
    def _is_of_data(self) -> bool:
        return self.information_set == "predicted" and not self.signal_only

    def _in_units(self, values: Array) -> Array:
        """Values by step and channel, from the filter's units to the predictions'."""
        raw = self.prediction_results
        shape, sd = raw.forecasts.T.shape, np.einsum("iit->ti", raw.forecasts_error_cov)
        unit = np.reshape(self.se_mean, shape) / np.sqrt(np.where(sd > 0, sd, np.inf))
        return np.reshape(self.predicted_mean, shape) + unit * (
            values - raw.forecasts.T
        )

    def conf_int(
        self, method: Any = "endpoint", alpha: Any = ALPHA, **kwds: Any
    ) -> Any:
        """The central interval that leaves out `alpha`, shaped as in statsmodels.

        A number in the place of `method`, which statsmodels would ignore, is `alpha`.
        """
        if isinstance(method, numbers.Real):
            if alpha not in (ALPHA, method):
                raise TypeError(f"`alpha` is given as {method} and {alpha}. Pass one.")
            method, alpha = "endpoint", method
        raw = self.prediction_results
        if not (self._is_of_data and acting(raw.results.robust)._mixture):
            return super().conf_int(method, alpha, **kwds)
        found = super().conf_int(method, checked_alpha(alpha), **kwds)
        ends = np.hstack(list(self._in_units(predicting.interval(raw, alpha))))
        found[:] = np.where(np.isnan(ends), found, ends)
        return found

    def _future(self, what: str) -> tuple[Forecast, int]:
        """The distribution, and how many of its steps come before these predictions."""
        raw = self.prediction_results
        if not self._is_of_data or raw.start < predicting.origin(raw):
            raise ValueError(
                f"`{what}` is for forecasts of the observations beyond the data. Use "
                "`get_forecast` without `signal_only`, or `get_prediction(dynamic=True)`."
            )
        return predicting.forecast_of(raw), raw.start - predicting.origin(raw)

    def _expected(self, log: bool) -> Any:
        found, skipped = self._future("expected")
        mean = self._in_units(found.expected(log)[skipped:])
        return 0 * self.predicted_mean + mean.reshape(self.predicted_mean.shape)

    @property
    def expected(self) -> Any:
        """The mean of the future, shaped like `predicted_mean`.

        Under `Hybrid` it has the events that have recurred with one sign, such as
        promotions, at their past rates and sizes. Use it for whatever is added up. Other
        rules have no model of events to come, and give `predicted_mean`.
        """
        return self._expected(False)

    def _paths(
        self, count: int, rng: Generator, events: bool = False
    ) -> Iterator[Array]:
        """By step: draws by channel and draw, or what their `events` add."""
        found, skipped = self._future("cumulative")
        raw = self.prediction_results
        zero, one = (self._in_units(raw.forecasts.T + x) for x in (0.0, 1.0))
        unit = (one - zero)[:, :, None]
        centre = (zero[:, :, None] - unit * raw.forecasts.T[:, :, None]) * (not events)
        draws = (found.event_effects if events else found.paths)(count, rng)
        for t, x in enumerate(draws, -skipped):
            if t >= 0:
                yield centre[t] + unit[t] * x

    def _totals(self, alpha: float, log: bool) -> pd.DataFrame:
        self._future("cumulative")
        mean = np.reshape(
            self._expected(log), self.prediction_results.forecasts.T.shape
        )
        paths: Iterable[Array] = self._paths(PATHS, np.random.default_rng(0))
        if log:
            mean, paths = np.exp(mean), map(np.exp, paths)
        ends = quantiles(accumulate(paths), alpha)
        return table(
            [mean.cumsum(axis=0), *ends], self.row_labels, self.model.data.ynames
        )

    def cumulative(self, alpha: float = ALPHA) -> pd.DataFrame:
        """The running totals of the forecast steps.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability outside the interval.

        Returns
        -------
        DataFrame
            `mean` adds up `expected`. `lower` and `upper` are quantiles of simulated totals,
            and the same in every call. With several channels, each has a column for each.
        """
        return self._totals(alpha, False)


class Predicting(Sharing):
    """The part of robust results that predicts."""

    def _led(self, future: dict[str, Any]) -> Any:
        """These results, with a last transition that leads to any future `times`."""
        if (model := self.model._leading_to(future)) is None:
            return self
        start_alike(model, self.model)
        run = model.filter if self.smoother_results is None else model.smooth
        with _warnings.collected():  # These results have given them already.
            return _compat.unwrapped(
                run(self.params, includes_fixed=True, cov_type="none")
            )

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """Predictions and forecasts, as in statsmodels, with intervals under `low_memory`.

        Under `Hybrid`, `conf_int` gives quantiles of the predictive distribution, with the
        present scale of the noise and the chance of further events in it. With
        `signal_only` or another `information_set` the interval is a normal one.
        """
        private = self._led(kwargs)._private("predict")
        frozen = private.filter_results
        if frozen.memory_no_forecast_cov:
            # statsmodels would blank the new steps' variances along with the lost ones.
            shape = frozen.k_endog, frozen.k_endog, frozen.nobs
            frozen.forecasts_error_cov = np.broadcast_to(np.nan, shape)
            frozen.memory_no_forecast_cov = False
        wrapped = super(Predicting, private).get_prediction(*args, **kwargs)
        inner = _compat.unwrapped(wrapped)
        if type(inner) is PredictionResults:
            inner.__class__ = MixturePrediction
        return wrapped

    def simulate(self, *args: Any, **kwargs: Any) -> Any:
        """Simulate a series, with the arguments of statsmodels.

        Under `Hybrid`, paths from an `anchor` after the start are draws from the forecast
        distribution, with its events and its scale. From the start, or with given shocks or
        a given first state, they are the model's ordinary ones.
        """
        # statsmodels draws the first state here, and knows one name for the seed.
        if (seed := _checks.seed(kwargs)) is not None:
            kwargs[_compat.SEED] = seed
        method = super(Predicting, self._led(kwargs)._private("simulate")).simulate
        call = inspect.signature(method).bind(*args, **kwargs)
        given = {**call.arguments, **call.kwargs}
        if given.get("initial_state") is None:
            kwargs.pop("pretransformed_initial_state", None)  # Its draw is a state.
        first = _compat.anchor_position(self.model, given.get("anchor"))
        is_free = first and all(given.get(name) is None for name in _GIVEN)
        if not (is_free and acting(self._rule)._mixture):
            return method(*args, **kwargs)
        n = _checks.count(given["nsimulations"], "nsimulations")
        runs = _checks.count(given.get("repetitions") or 1, "repetitions")
        require_memory(2 * n * runs * self.model.k_endog, "Pass fewer `repetitions`.")
        own = {*_GIVEN, "nsimulations", "anchor", "repetitions", "kwargs", _compat.SEED}
        future = {
            name: x
            for name, x in given.items()
            if name not in own
            and not name.startswith("pretransformed")
            and x is not None
        }
        dynamic = first < self.nobs
        ahead = self.get_prediction(first, first + n - 1, dynamic, **future)
        rng = _checks.generator(given.get(_compat.SEED))
        is_linear = self.model.ssm._is_linear
        paths = np.array(list(ahead._paths(runs, rng, events=not is_linear)))
        found = _compat.simulated(self.model, paths, first, given.get("repetitions"))
        if not is_linear:  # Such a model draws its own ordinary paths.
            found = found + method(*args, **{**kwargs, _compat.SEED: rng})
        return found
