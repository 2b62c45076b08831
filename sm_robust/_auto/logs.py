"""Results of a model for logs, read in the data's units."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _checks
from .._outliers.proposal import THRESHOLD
from .._results.backtest import Backtest, backtest
from .._results.impact import Impact
from .._results.prediction import ALPHA, checked_alpha
from .._results.saving import Saving
from .._results.stream import Stream, StreamStep

# Members that describe the model or have no unit. Any other must be converted or refused.
_SHARED = frozenset(
    """aic aicc bic bse conf_int cov_params cov_type df_model df_resid hqic llf nobs
    arparams arroots maparams maroots seasonalarparams seasonalmaparams mle_retvals model
    param_names params pvalues specification tvalues zvalues t_test wald_test states
    impulse_responses standardized_forecasts_error plot_diagnostics test_normality
    test_heteroskedasticity test_serial_correlation clipping_height outlier_regressors
    robust volatility weights""".split()
)


def logged(data: Any, name: str) -> Any:
    """The log of float data, with their labels."""
    if (np.asarray(data) <= 0).any():
        raise ValueError(
            f"`{name}` holds a value of zero or less, but the model is for logs. Pass NaN "
            "in its place, or call `auto_arima` with log=False."
        )
    return np.log(data)


@np.errstate(over="ignore")  # Before the first data, an interval has no end.
def _exp(x: Any) -> Any:
    return np.exp(x)


class LogPrediction:
    """Predictions in the data's units; `predicted_mean` is the predictive median."""

    def __init__(self, in_logs: Any) -> None:
        self.in_logs, self.row_labels = in_logs, in_logs.row_labels
        self.predicted_mean = _exp(in_logs.predicted_mean)
        self.se_mean = self.predicted_mean * in_logs.se_mean
        self.var_pred_mean = np.asarray(self.se_mean) ** 2

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The central interval that leaves out `alpha`."""
        return _exp(self.in_logs.conf_int(alpha=alpha))

    @property
    def expected(self) -> Any:
        """The mean of the future, which lies above its median."""
        return _exp(self.in_logs._expected(True))

    def cumulative(self, alpha: float = 0.05) -> pd.DataFrame:
        """The running totals in the data's units: `mean`, `lower` and `upper`."""
        with np.errstate(over="ignore"):
            return self.in_logs._totals(alpha, True)

    def summary_frame(self, endog: int = 0, alpha: float = 0.05) -> pd.DataFrame:
        """The prediction, its standard error and its interval."""
        table = _exp(self.in_logs.summary_frame(endog, alpha))
        return table.assign(mean_se=np.asarray(self.se_mean))


class LogStream:
    """A `Stream` with observations and forecasts in the data's units."""

    def __init__(self, in_logs: Stream) -> None:
        self.in_logs = in_logs

    @property
    def nobs(self) -> int:
        return self.in_logs.nobs

    def update(self, y: ArrayLike | None, exog: Any = None, **step: Any) -> StreamStep:
        """As in `Stream`. The state and the matrices are those of the logs."""
        logs = logged(_checks.float_array(y, "y"), "y")
        result = self.in_logs.update(logs, exog, **step)
        result._log = True
        result.forecast[:] = _exp(result.forecast)
        result.forecast_cov[:] *= result.forecast**2
        return result

    def forecast(self, steps: int = 1, exog: Any = None, **step: Any) -> Any:
        """The medians of the next observations, as in `Stream`."""
        return _exp(self.in_logs.forecast(steps, exog, **step))


class LogResults(Saving):
    """What `auto_arima` returns when it takes logs.

    Data, predictions and effects go in and come out in the data's units. Parameters,
    states, the likelihood and its criteria are those of the model for logs.

    Attributes
    ----------
    in_logs : SARIMAXResults
        The fit to the logs, with every member, all in logs.
    """

    log = True

    def __init__(self, in_logs: Any, data: ArrayLike) -> None:
        self.in_logs, self._y = in_logs, np.ravel(data)

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED or name == "candidates":
            return getattr(self.in_logs, name)
        if name[0] != "_" and name != "in_logs" and name in dir(self.in_logs):
            raise AttributeError(
                f"The model is for logs, and `{name}` has no form in the data's units. "
                f"Use `results.in_logs.{name}`, which is in logs."
            )
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_SHARED]

    def get_prediction(self, *args: Any, **kwargs: Any) -> LogPrediction:
        """Predictions with their intervals, by statsmodels' arguments."""
        return LogPrediction(self.in_logs.get_prediction(*args, **kwargs))

    def get_forecast(self, *args: Any, **kwargs: Any) -> LogPrediction:
        """Forecasts with their intervals, by statsmodels' arguments."""
        return LogPrediction(self.in_logs.get_forecast(*args, **kwargs))

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """The medians of `get_prediction`."""
        return _exp(self.in_logs.predict(*args, **kwargs))

    def forecast(self, *args: Any, **kwargs: Any) -> Any:
        """The medians of `get_forecast`."""
        return _exp(self.in_logs.forecast(*args, **kwargs))

    def simulate(self, *args: Any, **kwargs: Any) -> Any:
        """New data. Shocks and states, if given, are in logs."""
        return _exp(self.in_logs.simulate(*args, **kwargs))

    @property
    def fittedvalues(self) -> Any:
        """The predictions one step ahead."""
        return _exp(self.in_logs.fittedvalues)

    @property
    def resid(self) -> Any:
        """The data less `fittedvalues`."""
        return self._y - self.fittedvalues

    def _corrected(self, logs: Any) -> Any:
        """Untouched values keep every digit."""
        if logs is None:
            return None
        values, new = _exp(logs), np.ravel(logs)
        same = new == self.model.endog[:, 0]
        values[:] = np.where(same, self._y, _exp(new)).reshape(values.shape)
        return values

    @property
    def cleaned(self) -> Any:
        """The data with their additive outliers replaced."""
        return self._corrected(self.in_logs.cleaned)

    @property
    def adjusted(self) -> Any:
        """The data without the effects of all listed events."""
        return self._corrected(self.in_logs.adjusted)

    @property
    def seasonally_adjusted(self) -> Any:
        """The data over their seasonal and calendar factors. Events stay in.

        The seasonal factors average 1, so that a year's total is about kept.
        """
        if (own := self.in_logs).filter_results is None:
            return None
        seasons, calendar = own._seasons()
        factors = _exp(seasons + calendar) / _exp(seasons).mean()
        return own._like_given(self._y[:, None] / factors)

    @property
    def holiday_effects(self) -> pd.DataFrame:
        """The usual table. Each `effect` is a share of the level, so -0.3 is 30% less."""
        table = self.in_logs.holiday_effects
        return table.assign(effect=np.expm1(table["effect"].astype(float)))

    def outliers(self, threshold: float = THRESHOLD) -> pd.DataFrame:
        """The usual list, and the `factor` by which each event multiplies its date."""
        table = self.in_logs.outliers(threshold)
        found, listed, _ = self.in_logs._listed(threshold)
        steps = found.step[listed]
        y, logs = self._y[steps], self.model.endog[steps, 0]
        if np.isnan(y).any():  # A jump may be dated inside a gap.
            smoothed = self.in_logs.smoother_results.smoothed_forecasts[0, steps]
            y, logs = np.where(np.isnan(y), [_exp(smoothed), smoothed], [y, logs])
        without = _exp(logs - table["effect"].to_numpy())
        return table.assign(effect=y - without, factor=y / without)

    def _go_on(self, action: str, endog: Any, args: tuple, kwargs: dict) -> Any:
        new = _checks.observations(endog)
        results = getattr(self.in_logs, action)(logged(new, "endog"), *args, **kwargs)
        data = np.append(self._y, new) if action == "append" else new
        return LogResults(results, data)

    def append(self, endog: Any, *args: Any, **kwargs: Any) -> "LogResults":
        """Results for the data with `endog` added."""
        return self._go_on("append", endog, args, kwargs)

    def extend(self, endog: Any, *args: Any, **kwargs: Any) -> "LogResults":
        """Results for `endog` alone, going on from the end of these."""
        return self._go_on("extend", endog, args, kwargs)

    def apply(self, endog: Any, *args: Any, **kwargs: Any) -> "LogResults":
        """Results for other data at these parameters."""
        return self._go_on("apply", endog, args, kwargs)

    def impact(self, y: Any, exog: Any = None, alpha: float = 0.05) -> Impact:
        """The effect of an intervention in the data's units, as for other results."""
        logs = logged(_checks.observations(y, "y"), "y")
        return self.in_logs._impact(logs, checked_alpha(alpha), {"exog": exog}, _exp)

    def _classical_fit(self) -> "LogResults":
        return LogResults(self.in_logs._classical_fit(), self._y)

    def backtest(self, steps: int, origins: Any = 5, alpha: float = ALPHA) -> Backtest:
        """As for other results, in the data's units. Each origin decides on logs anew."""
        self.in_logs._frozen("backtest")
        labels = self.model.data.row_labels
        y = self._y if labels is None else pd.Series(self._y, labels)
        return backtest(self.in_logs, y, steps, origins, alpha)

    def stream(self) -> LogStream:
        """An online filter that goes on from the last observation."""
        return LogStream(self.in_logs.stream())

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """The summary of the model for logs."""
        summary = self.in_logs.summary(*args, **kwargs)
        summary.extra_txt = f"All figures are for the data's logs.\n{summary.extra_txt}"
        return summary

    def compare(self) -> pd.DataFrame:
        """This fit beside the classical fit to the logs; the forecast is in data units."""
        table = self.in_logs.compare()
        for row in table.index[len(self.params) :]:
            for side in ("robust", "classical"):
                table.loc[row, side] = _exp(table.loc[row, side])
                table.loc[row, f"{side}_se"] *= table.loc[row, side]
        return table

    def _labelled(self, figure: Any) -> Any:
        figure.axes[0].set_ylabel(f"log of {self.model.endog_names}")
        return figure

    def plot_outliers(self, *args: Any, **kwargs: Any) -> Any:
        """The usual plot, of the logs and labelled so."""
        return self._labelled(self.in_logs.plot_outliers(*args, **kwargs))

    def plot_comparison(self, *args: Any, **kwargs: Any) -> Any:
        """The usual plot, of the logs and labelled so."""
        return self._labelled(self.in_logs.plot_comparison(*args, **kwargs))

    def plot_decomposition(self, *args: Any, **kwargs: Any) -> Any:
        """The usual plot, of the logs and labelled so."""
        return self._labelled(self.in_logs.plot_decomposition(*args, **kwargs))

    def remove_data(self) -> None:
        """Drop the data and all that is as long, as in statsmodels."""
        self.in_logs.remove_data()
        self._y = np.empty(0)
