"""A stream's next matrices, where they follow from regressors, a time trend or dates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.sarimax import SARIMAX

from .. import _checks, _compat, _labels
from .._arrays import Array
from .continuing import trend_after

# The matrices through which regressors, trends and calendars act.
_MEANS = {"obs_intercept", "state_intercept", "design"}


class Extension(NamedTuple):
    """Like statsmodels' forecasts, this reads the matrices off a clone of the model."""

    model: Any
    params: Array
    trend: dict[str, int]  # the model's keyword for its first step's time, if any
    scale: float  # that was concentrated out
    names: list | None  # of the regressors
    exog: Array | None  # their latest row
    date: Any  # for a calendar: an index that ends with the latest date
    nobs: int  # the observations up to these
    varies: bool = True  # or else the last matrices hold until `exog` is passed

    @classmethod
    def of(cls, results: Any) -> "Extension | None":
        model, exog = results.model, _compat.given_exog(results.model)
        date = _compat.model_dates(model) if hasattr(model, "calendar") else None
        is_plain = exog is None and date is None and not trend_after(model, 0)
        if is_plain or getattr(model, "simple_differencing", False):
            return None
        last = (
            None if exog is None else np.reshape(np.array(exog), (len(exog), -1))[-1:]
        )
        own = (
            np.array(results.params),
            trend_after(model, 0),
            results.scale,
            _labels.names(exog),
            last,
            date,
        )
        found = cls(model, *own, model.nobs)
        try:
            (later, first), n = found.at(model.nobs, last), model.nobs
        except (NotImplementedError, TypeError, ValueError):  # It cannot be cloned so.
            return None
        second = later.at(n + 1, last)[1]
        moves = any(not np.array_equal(first[x], second[x]) for x in first)
        if exog is not None:  # One row of regressors only looks constant.
            moves |= n == 1 or bool((np.reshape(np.array(exog), (n, -1)) != last).any())
        return found._replace(model=later.model, varies=moves or date is not None)

    def is_due(self, step: dict, needed: set[str]) -> bool:
        """Whether the matrices move on, and the user has not passed them by hand."""
        return self.varies and not (step.keys() >= needed and step.keys() & _MEANS)

    def rows(self, exog: Any, steps: int) -> Array:
        """The user's regressors, by step."""
        count = 0 if self.exog is None else self.exog.size
        exog = _labels.columns([] if exog is None else exog, "exog", self.names)
        rows = _checks.finite_array(exog, "exog")
        if rows.size != steps * count or (rows.ndim > 1 and len(rows) != steps):
            raise ValueError(
                f"`exog` has shape {rows.shape}, but the model has {count} regressor(s). "
                f"Pass their values for {steps} step(s), one row for each."
            )
        return rows.reshape(steps, count)

    def at(self, nobs: int, exog: Any) -> tuple["Extension", dict[str, Array]]:
        """After so many observations: the next extension, and the matrices that vary."""
        row, model, when = self.rows(exog, 1), self.model, self.date
        options: dict[str, Any] = {
            name: first + nobs - 1 for name, first in self.trend.items()
        }
        if self.exog is not None:
            options["exog"] = np.vstack([self.exog, row])
        if isinstance(model, SARIMAX):  # It would take two equal rows for a constant.
            options["validate_specification"] = False
        if when is not None:
            dates = pd.period_range if when.dtype.kind == "O" else pd.date_range
            when = dates(when[-1], periods=nobs - self.nobs + 2, freq=when.freq)[-2:]
            options["when"] = when
        twin = model._pass_effects_to(
            model.clone(np.zeros((2, model.k_endog)), **options)
        )
        twin.update(self.params, includes_fixed=True)
        # The first row leads into the observation, and the second describes it.
        found = {
            name: x[..., int(name in _compat.OBSERVATION)]
            * self.scale ** ("cov" in name)
            for name in _compat.MATRICES
            if (x := getattr(twin.ssm, name)).shape[-1] > 1
        }
        exog = None if self.exog is None else row
        return self._replace(
            model=twin, exog=exog, date=when, nobs=nobs + 1, varies=True
        ), found
