"""What results say about outliers: the list, the corrected data and the pictures."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEResults

from .. import _checks, _compat
from .._arrays import Array
from .._kalman.problem import Problem
from .._memory import require_memory
from .._mixture.filter import Settings
from .._outliers import effects, refit, report
from .._outliers.proposal import THRESHOLD
from ..rules._use import acting
from . import plots

_Size = tuple[float, float] | None


class Reporting(MLEResults):
    """The outlier report of `RobustResults`."""

    _events: report.Events | None

    def _listed(self, threshold: float) -> tuple[report.Events, Array, Array]:
        """All events, which of them count, and each channel's unit."""
        if not _checks.real(threshold, "threshold") >= 0:
            raise ValueError(
                f"`threshold` is in standard errors and cannot be {threshold}. Pass a "
                "number such as 3."
            )
        if self._events is None:
            problem, rule = self._problem("outliers"), acting(self._rule)
            found = self.filter_results._likeliest()
            shifts = bool(rule._search and rule._search.prefers_shifts)
            settings = rule._mixture or Settings()
            if not isinstance(found, report.Events):
                found = report.find(problem, settings, shifts, found)
            model = len(self.params), self._parametrized
            with np.errstate(all="ignore"):  # Trial parameters may overflow, and lose.
                self._events = refit.rescored(found, problem, *model)
        listed = np.abs(self._events.score) > threshold
        return self._events, listed, self.model._units()[1]

    def _parametrized(self) -> tuple[Callable[[Array], Problem], Array]:
        """The problem as a function of unconstrained parameters, and their values."""
        model, params = _compat.copied(self.model), np.asarray(self.params, float)
        is_free = ~np.isin(model.param_names, list(_compat.fixed_params(self)))
        count = len(params)

        def problem_at(x: Array) -> Problem:
            own = np.where(is_free, model.transform_params(x[:count]), params)
            model.update(own, includes_fixed=True)
            problem = model.ssm._problem()[0]
            return problem.scaled(x[count] ** 2) if len(x) > count else problem

        scale = [self.scale**0.5] * bool(self.filter_results.filter_concentrated)
        return problem_at, np.append(model.untransform_params(params), scale)

    def outliers(self, threshold: float = THRESHOLD) -> pd.DataFrame:
        """List the outliers in the data, by date.

        All kinds are sought under every rule, at this fit's parameters and with the
        whole sample in view.

        Parameters
        ----------
        threshold : float, default 4
            The least absolute score. It filters the list and changes no row.

        Returns
        -------
        DataFrame
            Indexed by date, or by position for arrays. `kind` is one of

            - "additive": one wrong value. A run of them has a row for each.
            - "shift": a jump of the level, or an outsized shock to the state.
            - "temporary": a jump of which 0.7 is left after each step.
            - "seasonal": a lasting change of one season.
            - "slope": a lasting change of the growth per step.
            - "common": a shock that several channels show at once.

            `variable` is the channel that feels the event most; `effect` is its size
            there on that date, in the data's units; `score` is the effect in standard
            errors, or near 4 the signed root of its likelihood ratio with the
            parameters re-estimated. Nothing can tell the kind of the very last
            observation, which is listed as additive, or under `IO` as a shift.

        See Also
        --------
        cleaned, adjusted, outlier_regressors
        """
        found, listed, units = self._listed(threshold)
        channel = found.channel[listed]
        columns = {
            "kind": found.names[listed],
            "variable": pd.Index(self._channels)[channel],
            "effect": found.effect[listed] * units[channel],
            "score": found.score[listed],
        }
        return pd.DataFrame(columns, index=self._dates[found.step[listed]], copy=False)

    @property
    def _dates(self) -> pd.Index:
        return pd.RangeIndex(self.nobs) if self._labels is None else self._labels

    def _data(self) -> Array:
        """The data in their own units, one column per channel."""
        y = self._problem("cleaned").y
        given = np.array(self.model.data.orig_endog, dtype=float)
        # Under simple differencing the model's data are the differences.
        return given.reshape(y.shape) if len(given) == len(y) else y.copy()

    @property
    def cleaned(self) -> Any:
        """The data with the additive outliers of `outliers()` replaced.

        Each gets the value that the rest of the data suggest. Shifts, missing values
        and all other observations stay as they are.
        """
        return self._shaped_as_given(jumps=False)

    @property
    def adjusted(self) -> Any:
        """The data less the effects of all the events of `outliers()`.

        Each effect is taken off from its date on, so the early data stay as they are and
        the later ones go on as if nothing had happened. Seasons are not removed.
        """
        return self._shaped_as_given(jumps=True)

    def _corrected(self, threshold: float, jumps: bool) -> Array:
        found, listed, units = self._listed(threshold)
        spikes, data = listed & ~found.is_shift, self._data()
        channel, centre = found.channel[spikes], self.model._units()[0]
        values = centre[channel] + found.replacement[spikes] * units[channel]
        data[found.step[spikes], channel] = values
        if jumps:
            problem, rows = self._problem("adjusted"), np.flatnonzero(listed)
            data -= units * effects.of_jumps(found, rows, problem)
        return data

    def _shaped_as_given(self, jumps: bool) -> Any:
        if self.filter_results is None:
            return None
        return self._like_given(self._corrected(THRESHOLD, jumps))

    def _like_given(self, data: Array) -> Any:
        given = self.model.data.orig_endog
        if isinstance(given, pd.DataFrame):
            return pd.DataFrame(data, index=self._labels, columns=given.columns)
        if isinstance(given, pd.Series):
            return pd.Series(data[:, 0], index=self._labels, name=given.name)
        return data[:, 0] if np.ndim(given) == 1 else data

    def outlier_regressors(self, steps: int = 0) -> pd.DataFrame:
        """The events of `outliers()` as regressors, for use as `exog` in statsmodels.

        Parameters
        ----------
        steps : int, default 0
            How many rows to add after the data's, for forecasts. All rows are then
            numbered if the data's index has no frequency to go on with.

        Returns
        -------
        DataFrame
            One column per event, in the list's order, named like "shift.1983-02"; with
            several channels the `variable` follows. It is the event's path in that
            variable for an effect of 1, so its coefficient estimates `effect`.

        Examples
        --------
        >>> import sm_robust as smr
        >>> y = np.resize([1.0, -1.0], 40) + 20 * (np.arange(40) >= 30)
        >>> results = smr.UnobservedComponents(y, "llevel").smooth([1.0, 0.01])
        >>> results.outlier_regressors(steps=2)["shift.30"].iloc[[29, 30, 41]].tolist()
        [0.0, 1.0, 1.0]
        """
        steps, n = _checks.count(steps, "steps", least=0), int(self.nobs)
        found, listed, _ = self._listed(THRESHOLD)
        require_memory((n + steps) * int(listed.sum()), "Pass fewer `steps`.")
        system, rows = self._problem("outlier_regressors").system, listed.nonzero()[0]
        paths, index = effects.regressors(found, rows, system, n, steps), self._dates
        if steps:
            index = _compat.prediction_index(self.model, 0, n + steps - 1)
        names = [
            f"{kind}.{plots.date(self._labels, found.step[k])}"
            + f".{self._channels[found.channel[k]]}" * (len(self._channels) > 1)
            for k, kind in zip(rows, found.names[rows], strict=True)
        ]
        # Repeated dates, or two states that jump at once, would give one name twice.
        repeats = pd.Series(names, dtype=object).groupby(np.array(names)).cumcount()
        names = [x + f".{k + 1}" * (k > 0) for x, k in zip(names, repeats, strict=True)]
        return pd.DataFrame(paths, index=index, columns=pd.Index(names, dtype=object))

    def _moments(self) -> tuple[Array, Array]:
        """The smoothed states and their covariances, or else the filtered ones."""
        smoothed = self.smoothed_state is not None
        state = self.smoothed_state if smoothed else self.filtered_state
        cov = self.smoothed_state_cov if smoothed else self.filtered_state_cov
        if state is None:
            raise ValueError("This needs the states, which `low_memory=True` drops.")
        return state, cov

    def _signal(self) -> plots.Curve:
        """The signal without its seasons."""
        (state, cov), problem = self._moments(), self._problem("plot_outliers")
        s, Z = problem.system, effects.without_seasons(problem.system, problem.periods)
        mean = s.d + (Z @ state.T[:, :, None])[:, :, 0]
        variance = ((Z @ np.moveaxis(cov, -1, 0)) * Z).sum(axis=2)
        centre, unit = self.model._units()
        name = "signal" if Z is s.Z else "trend" if s.H.any() else "without seasons"
        sd = unit * np.sqrt(np.maximum(variance, 0))
        return plots.Curve(name, centre + unit * mean, sd)

    def plot_outliers(
        self,
        threshold: float = THRESHOLD,
        variables: Any = None,
        fig: Any = None,
        figsize: _Size = None,
    ) -> Any:
        """Plot the data with the events of `outliers` marked, and the largest labelled.

        The curve is the robust signal without its seasons. Where that would only retrace
        the data, in a model with neither seasons nor observation noise, it is `adjusted`.

        Parameters
        ----------
        threshold : float, default 4
            As in `outliers`.
        variables : list, optional
            The channels to show, by name or position. By default the first six.
        fig : Figure, optional
            Where to draw.
        figsize : tuple, optional
            The size of a new figure.

        Returns
        -------
        Figure
        """
        found, listed, _ = self._listed(threshold)
        picture, curve = self._picture(variables), self._signal()
        if curve.name == "signal" and not self._problem("plot_outliers").system.H.any():
            adjusted = self._corrected(threshold, jumps=found.jump is not None)
            curve = plots.Curve("adjusted", adjusted, np.zeros_like(adjusted))
        table = self.outliers(threshold)
        table = table.assign(step=found.step[listed], channel=found.channel[listed])
        return plots.outliers(picture, curve, table, fig, figsize)

    def plot_comparison(
        self, variables: Any = None, fig: Any = None, figsize: _Size = None
    ) -> Any:
        """Plot the data with this fit's signal and the classical fit's, without seasons.

        Parameters
        ----------
        variables : list, optional
            The channels to show, by name or position. By default the first six.
        fig : Figure, optional
            Where to draw.
        figsize : tuple, optional
            The size of a new figure.

        Returns
        -------
        Figure
        """
        picture, classical = self._picture(variables), self._classical_fit()._signal()
        return plots.comparison(picture, self._signal(), classical, fig, figsize)

    def _picture(self, variables: Any) -> plots.Picture:
        rule = "classical" if self._rule is None else type(self._rule).__name__
        names = self._labels, self._channels
        return plots.Picture(*names, variables, self._data(), rule)
