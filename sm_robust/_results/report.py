"""What results say about outliers: the list, the corrected data and the pictures."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEResults

from .. import _checks
from .._arrays import Array
from .._engine import events
from .._engine.selection import THRESHOLD
from .._rules import acting
from . import plots


class Reporting(MLEResults):
    """The outlier report of `RobustResults`."""

    _events: events.Events | None

    def _listed(self, threshold: float) -> tuple[events.Events, Array, Array]:
        """All events, which of them count, and each channel's unit."""
        if not _checks.real(threshold, "threshold") >= 0:
            raise ValueError(
                f"`threshold` is in standard errors and cannot be {threshold}. Pass a "
                "number such as 3."
            )
        if self._events is None:
            problem, rule = self._problem("outliers"), acting(self._rule)
            self._events = events.find(problem, rule._search, rule._prefers_shifts)
        return (
            self._events,
            np.abs(self._events.score) > threshold,
            self.model._units()[1],
        )

    def outliers(self, threshold: float = THRESHOLD) -> pd.DataFrame:
        """List the spikes and shifts in the data, by date.

        Both kinds are sought under every rule, at this fit's parameters and with the
        whole sample in view.

        Parameters
        ----------
        threshold : float, default 4
            The least absolute score.

        Returns
        -------
        DataFrame
            Indexed by date, or by position for arrays. `kind` is "additive" or "shift";
            `variable` is the channel, for a shift the one that feels it most; `effect`
            is its size there, in the data's units; `score` is the effect in standard
            errors. Nothing can tell the kind of the very last observation, which is
            listed as additive, or under `IO` as a shift.
        """
        found, listed, units = self._listed(threshold)
        labels = pd.RangeIndex(self.nobs) if self._labels is None else self._labels
        channel = found.channel[listed]
        columns = {
            "kind": found.names[listed],
            "variable": pd.Index(self._channels)[channel],
            "effect": found.effect[listed] * units[channel],
            "score": found.score[listed],
        }
        return pd.DataFrame(columns, index=labels[found.step[listed]])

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
        if self.filter_results is None:
            return None
        found, listed, units = self._listed(THRESHOLD)
        listed &= ~found.is_shift
        data, channel = self._data(), found.channel[listed]
        centre = self.model._units()[0][channel]
        data[found.step[listed], channel] = (
            centre + found.replacement[listed] * units[channel]
        )
        given = self.model.data.orig_endog
        if isinstance(given, pd.DataFrame):
            return pd.DataFrame(data, index=self._labels, columns=given.columns)
        if isinstance(given, pd.Series):
            return pd.Series(data[:, 0], index=self._labels, name=given.name)
        return data[:, 0] if np.ndim(given) == 1 else data

    def _signal(self) -> tuple[Array, Array]:
        """The smoothed signal, or else the filtered one, and its standard deviation."""
        smoothed = self.smoothed_state is not None
        state = self.smoothed_state if smoothed else self.filtered_state
        cov = self.smoothed_state_cov if smoothed else self.filtered_state_cov
        if state is None:
            raise ValueError("Plots need the states, which `low_memory=True` drops.")
        s = self._problem("plot_outliers").system
        mean = s.d + (s.Z @ state.T[:, :, None])[:, :, 0]
        variance = ((s.Z @ np.moveaxis(cov, -1, 0)) * s.Z).sum(axis=2)
        centre, unit = self.model._units()
        return centre + unit * mean, unit * np.sqrt(np.maximum(variance, 0))

    def plot_outliers(
        self,
        threshold: float = THRESHOLD,
        variables: Any = None,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Any:
        """Plot the data and the robust signal, with spikes and shifts marked.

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
        found, listed, units = self._listed(threshold)
        return plots.outliers(
            self._picture(variables), found, listed, units, fig, figsize
        )

    def plot_comparison(
        self,
        variables: Any = None,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Any:
        """Plot the data with this fit's signal and the classical fit's.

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
        picture = self._picture(variables)
        return plots.comparison(
            picture, self._classical_fit()._signal()[0], fig, figsize
        )

    def _picture(self, variables: Any) -> plots.Picture:
        return plots.Picture(
            self._labels, self._channels, variables, self._data(), *self._signal(),
            "classical" if self._rule is None else type(self._rule).__name__,
        )  # fmt: skip
