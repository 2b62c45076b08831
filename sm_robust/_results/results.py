"""The members that every robust model's results have."""

from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEResults

from .. import _compat, _labels, _saving
from .._arrays import Array
from .._kalman.problem import Problem
from .._mixing import mixed
from .._outliers.report import Events
from ..rules import Rule
from ..rules._use import acting
from .attribution import Attributing
from .backtest import Backtest, backtest
from .continuing import Continuing
from .covariance import Covariances
from .deferring import Deferring
from .diagnostics import Diagnostics
from .impact import Impacts
from .prediction import ALPHA
from .saving import Saving
from .seasons import Seasons
from .stream import Stream


class RobustResults(
    Saving,
    Seasons,
    Impacts,
    Continuing,
    Attributing,
    Covariances,
    Diagnostics,
    Deferring,
):
    """What results gain under sm_robust, beside all that statsmodels gives them.

    Models return instances of both this class and their stock results class. pandas
    data give pandas members, on the same index.
    """

    def __init__(self, model: Any, params: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(model, params, *args, **kwargs)
        self._attach()

    def _attach(self) -> None:
        self._events: Events | None = None
        self._classical: Any = None
        self._rule = self.model.robust
        _compat.also_remove(self, "_events", "_classical")

    @classmethod
    def _adopt(cls, results: Any) -> Any:
        """Add these members to results that a model built by itself."""
        inner = _compat.unwrapped(results)
        if isinstance(inner, MLEResults) and not isinstance(inner, cls):
            inner.__class__ = mixed(cls, type(inner))
            inner._attach()
        if isinstance(inner, cls) and not isinstance(results, Saving):
            results.__class__ = mixed(Saving, type(results))  # statsmodels' wrapper
        return results

    def __getstate__(self) -> dict[str, Any]:
        if not self._in_transit:
            self._complete()
        return _saving.stamped({**self.__dict__, "_classical": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_saving.opened(state)[1])

    @property
    def robust(self) -> Rule | None:
        """The rule."""
        return self._rule

    def _problem(self, what: str) -> Problem:
        problem = self._frozen(what)._problem
        if problem is None:
            raise ValueError(
                f"`{what}` needs real, finite matrices with valid covariances, and the "
                "default timing. Check the model with robust=AO(), which names the fault."
            )
        return problem

    @property
    def _labels(self) -> Any:
        """The data's own index, or None for arrays."""
        return self.model.data.row_labels

    @property
    def _channels(self) -> list:
        names = self.model.endog_names
        return names if isinstance(names, list) else [names]

    def _per_step(self, name: str, given: Array | None = None) -> Any:
        if self.filter_results is None:
            return None
        values = getattr(self.filter_results, name) if given is None else given
        values = values.T.copy()
        if self._labels is None:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=self._labels, name=name)
        return pd.DataFrame(values, index=self._labels, columns=self._channels)

    @property
    def weights(self) -> Any:
        """The share of each step's correction that was kept; 1 means not clipped.

        Under `Hybrid` it is the filter's probability that the step is clean, and under
        `Sensor` that each reading is. A weight below 1 is not yet an outlier: see `outliers`.
        """
        return self._per_step("weights")

    @property
    def bad_probability(self) -> Any:
        """Under `Sensor`, each reading's probability of being bad, by step and channel.

        Smoothed results judge by the whole sample, and filtered ones by the data up to the
        step, which gives ``1 - weights``. It is NaN where the reading is missing. Under
        other rules the attribute does not exist.
        """
        if not acting(self._rule)._judges_readings:
            raise AttributeError(
                f"`bad_probability` needs robust=Sensor(), not {self._rule!r}. Use "
                "`weights` or `outliers()`."
            )
        if (frozen := self.filter_results) is None:
            return None
        bad = 1 - frozen.weights if frozen._bad is None else frozen._bad.T
        return self._per_step("bad_probability", np.where(frozen.missing, np.nan, bad))

    @property
    def clipping_height(self) -> Any:
        """Each step's clipping height, in the rule's norm; infinite where none applies."""
        return self._per_step("clipping_height")

    @property
    def volatility(self) -> Any:
        """Each step's noise level: its standard deviation over the model's own.

        Only `Hybrid` lets it move. It is what was expected just before the step, given the
        events as smoothed results see them, with the whole sample in view.
        """
        scales = getattr(self.filter_results, "_scales", None)
        own = np.ones(int(self.nobs)) if scales is None else np.sqrt(scales)
        return self._per_step("volatility", own)

    @property
    def states(self) -> SimpleNamespace:
        """The predicted, filtered and smoothed states, as in statsmodels."""
        states = _compat.states(self)
        labels = self._labels
        for name in ("filtered", "smoothed") if labels is not None else ():
            frame, cov = getattr(states, name), getattr(states, f"{name}_cov")
            # statsmodels drops an index that it cannot extend into the future.
            if frame is not None and not frame.index.equals(labels):
                frame.index = labels
                if cov is not None:
                    rows = cov.index.get_level_values(0), labels.repeat(frame.shape[1])
                    cov.index = pd.MultiIndex.from_arrays(rows)
        return states

    def _refitted(self, model: Any) -> Any:
        """Another model's fit, with the same parameters fixed."""
        fixed = _compat.fixed_params(self)
        with model.fix_params(fixed) if fixed else nullcontext():
            return model._fit_quietly()

    def _classical_fit(self) -> Any:
        self._frozen("compare")
        if self._classical is None:
            self._classical = self._refitted(self.model._classical_twin())
        return self._classical

    def backtest(self, steps: int, origins: Any = 5, alpha: float = ALPHA) -> Backtest:
        """Refit on the data up to earlier dates, and score the forecasts from there.

        Each fit starts afresh, and `auto_arima` makes all its choices again. Only the
        regressors count as known beyond an origin.

        Parameters
        ----------
        steps : int
            How far to forecast from each origin.
        origins : int or list, default 5
            The last date that each fit sees, or position for arrays. A number takes so many,
            `steps` apart at the end, or closer if the later half of the data is too short.
        alpha : float, default 0.05
            The probability outside the intervals.

        Returns
        -------
        Backtest
            A DataFrame, with `plot()` and `forecasts`. Its rows are `robust`, `classical`
            (statsmodels' fit of the same model) and `naive` (the latest value, of the same
            season if the model has one). Its columns are the mean absolute `error`, the mean
            `interval` score of Gneiting and Raftery, and the share that the intervals `cover`.
        """
        self._frozen("backtest")
        return backtest(self, self.model.data.orig_endog, steps, origins, alpha)

    def compare(self) -> pd.DataFrame:
        """This fit beside the classical statsmodels fit of the same model.

        Returns
        -------
        DataFrame
            The columns `robust`, `robust_se`, `classical` and `classical_se`. There is
            one row per parameter, and, unless it needs future regressors, one for each
            channel's next forecast.
        """
        rows = list(self.model.param_names)
        columns = {}
        for name, fit in (("robust", self), ("classical", self._classical_fit())):
            values = np.asarray(fit.params)
            errors = np.diag(fit.cov_params_default) ** 0.5
            if self.filter_results.filter_concentrated:
                values, errors = np.append(values, fit.scale), np.append(errors, np.nan)
            columns[name], columns[f"{name}_se"] = values, errors
        rows += ["scale"] * self.filter_results.filter_concentrated
        table = pd.DataFrame(columns, index=rows)
        if self.model._forecasts_alone():
            sides = [fit._next_forecast() for fit in (self, self._classical_fit())]
            for name, row in zip(self._channels, np.hstack(sides), strict=True):
                table.loc[f"forecast.{name}"] = row
        return table

    def _next_forecast(self) -> Array:
        """The mean and standard error, one row per channel."""
        mean, cov = self.model._next_forecast(self)
        centre, unit = self.model._units()
        return np.column_stack([centre + unit * mean, unit * np.sqrt(np.diag(cov))])

    def stream(self) -> Stream:
        """An online filter that goes on from the last observation.

        Returns
        -------
        Stream
            Its `update(y)` gives what this model's filter would give for the same
            observations, in constant time and memory.
        """
        self._problem("stream")
        stream = self.model._stream(self)
        stream._names = _labels.names(self.model.data.orig_endog)
        if "times" in self.model._varying:
            stream._time = self.model._given["times"].stamps[-1]
            stream._of_gap = self.model._of_gap(self.params)
        return stream

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """statsmodels' summary, with the rule and the objective named."""
        summary = super().summary(*args, **kwargs)
        rule = "None (the classical filter)" if self._rule is None else repr(self._rule)
        objective = acting(self._rule)._objective.name
        line = f"Robust rule: {rule}. Objective: {objective} likelihood."
        summary.extra_txt = "\n".join(filter(None, [line, summary.extra_txt]))
        return summary
